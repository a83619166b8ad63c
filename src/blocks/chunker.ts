import { fromBinary, leadingNumber, type Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { loadAddon } from '../util/addon.js';

export const MIN_BLOCK_SIZE = 2 * 1024;
export const DEFAULT_BLOCK_SIZE = 16 * 1024;
export const MAX_BLOCK_SIZE = 256 * 1024;

/**
 * The gear table: a fixed pseudorandom number for each byte value. Changing it would break no stored data,
 * but new blocks would stop deduplicating against older ones.
 */
function gearOf(salt: Binary): Int32Array {
  return Int32Array.from({ length: 256 }, (_, byte) =>
    leadingNumber(sha256(fromBinary(`${salt}flexfs gear ${byte}`)), 4),
  );
}

interface ChunkAddon {
  nextBoundary(data: Uint8Array, start: number, rules: Int32Array): number;
}

/**
 * Content-defined chunking with FastCDC's gear hash and its two thresholds. The thresholds lie closer
 * together than FastCDC's, so boundaries realign sooner after an insertion, and fewer new blocks are stored.
 */
export class Chunker {
  readonly max: number;
  private readonly min: number;
  private readonly normal: number;
  private readonly strict: number;
  private readonly loose: number;
  /** The gear table followed by min, normal, max, strict and loose, as the addon expects them. */
  private readonly rules: Int32Array;
  /** The addon's loop finds the same boundaries three times as fast. */
  private readonly addon: ChunkAddon | undefined;

  constructor(
    readonly average: number,
    salt: Binary = '',
    { isPortable = false } = {},
  ) {
    this.addon = isPortable ? undefined : loadAddon<ChunkAddon>();
    this.min = average >> 3;
    this.normal = 3 * (average >> 2);
    this.max = 4 * average;
    this.strict = Math.floor(2 ** 32 / (1.5 * average));
    this.loose = Math.floor(2 ** 32 / (0.5 * average));
    this.rules = Int32Array.of(...gearOf(salt), this.min, this.normal, this.max, this.strict, this.loose);
  }

  /** The end offsets of the chunks of `data`. Any bytes after the last one belong to an unfinished chunk. */
  boundaries(data: Uint8Array): number[] {
    const ends: number[] = [];
    for (let end = this.next(data, 0); end > 0; end = this.next(data, end)) ends.push(end);
    return ends;
  }

  private next(data: Uint8Array, start: number): number {
    if (this.addon) return this.addon.nextBoundary(data, start, this.rules);
    const { strict, loose, rules: gear } = this;
    let hash = 0;
    let at = start + this.min;
    for (const stop = Math.min(data.length, start + this.normal); at < stop;) {
      hash = ((hash << 1) + gear[data[at++]]) | 0;
      if (hash >>> 0 < strict) return at;
    }
    for (const stop = Math.min(data.length, start + this.max); at < stop;) {
      hash = ((hash << 1) + gear[data[at++]]) | 0;
      if (hash >>> 0 < loose) return at;
    }
    return at === start + this.max ? at : 0;
  }
}
