import zstd from 'zstd-napi/binding.js';
import { DamageError } from '../util/errors.js';

const LEVEL = 1;
const MIN_BYTES = 128;
const SAMPLES = 256;

/** Random bytes show about 162 different values in 256 samples, and text under 90. */
const RANDOM_VARIETY = 140;

/** Data can look random and still repeat itself, so one such block in this many is tried anyway. */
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

/** zstd, where it pays. */
export class Compressor {
  private readonly compressor = new zstd.CCtx();
  private readonly decompressor = new zstd.DCtx();
  private scratch = Buffer.alloc(0);
  private skips = 0;

  /** The bytes to store: `plain` itself, or at least a sixteenth fewer. */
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
