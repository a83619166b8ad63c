import zstd from 'zstd-napi/binding.js';
import { DamageError } from '../util/errors.js';

const LEVEL = 1;
const MIN_BYTES = 128;
const SAMPLES = 256;

/**
 * A block with more distinct values than this among its 256 sampled bytes looks random. Random bytes show
 * about 162, and text under 90.
 */
const RANDOM_VARIETY = 140;

/** Data can look random and still compress, so compression is tried again after this many skipped blocks. */
const RETRY_EVERY = 32;

const seen = new Uint8Array(256);

function looksRandom(plain: Uint8Array): boolean {
  if (plain.length < SAMPLES) return false;
  const step = Math.floor(plain.length / SAMPLES);
  let variety = 0;
  seen.fill(0);
  for (let i = 0; i < SAMPLES; i++) {
    const byte = plain[i * step];
    variety += 1 - seen[byte];
    seen[byte] = 1;
  }
  return variety > RANDOM_VARIETY;
}

/** Compresses blocks with zstd, unless they are tiny, look random or would barely shrink. */
export class Compressor {
  private readonly compressor = new zstd.CCtx();
  private readonly decompressor = new zstd.DCtx();
  private scratch = Buffer.alloc(0);
  private skips = 0;

  /**
   * Returns the bytes to store: the compressed form if it saves at least a sixteenth, and otherwise `plain`.
   */
  pack(plain: Uint8Array): Uint8Array {
    if (plain.length < MIN_BYTES) return plain;
    const random = looksRandom(plain);
    if (random && this.skips-- > 0) return plain;
    if (this.scratch.length < 2 * plain.length) this.scratch = Buffer.allocUnsafeSlow(4 * plain.length);
    const size = this.compressor.compress(this.scratch, plain, LEVEL);
    const pays = size <= plain.length - (plain.length >> 4);
    if (random) this.skips = pays ? 0 : RETRY_EVERY;
    return pays ? Buffer.from(this.scratch.subarray(0, size)) : plain;
  }

  unpack(stored: Uint8Array, plainSize: number): Uint8Array {
    if (stored.length === plainSize) return stored;
    const plain = Buffer.allocUnsafe(plainSize);
    try {
      if (this.decompressor.decompress(plain, stored) === plainSize) return plain;
    } catch {
      // Reported below.
    }
    throw new DamageError('a block does not decompress');
  }
}
