import zstd from 'zstd-napi/binding.js';
import { DamageError } from '../util/errors.js';

const LEVEL = 1;

export class Zstd {
  private readonly compressor = new zstd.CCtx();
  private readonly decompressor = new zstd.DCtx();
  private scratch = Buffer.alloc(0);

  /** The compressed form, valid until the next call, or undefined unless it saves at least a sixteenth. */
  compress(plain: Uint8Array): Buffer | undefined {
    if (this.scratch.length < 2 * plain.length) this.scratch = Buffer.allocUnsafeSlow(4 * plain.length);
    const size = this.compressor.compress(this.scratch, plain, LEVEL);
    return size <= plain.length - (plain.length >> 4) ? this.scratch.subarray(0, size) : undefined;
  }

  /** A block that has its plain size is not compressed. */
  unpack(stored: Uint8Array, plainSize: number): Uint8Array {
    return stored.length === plainSize ? stored : this.unpackInto(Buffer.allocUnsafe(plainSize), stored);
  }

  /** Like `unpack`, but the result is valid only until the next call. */
  unpackBriefly(stored: Uint8Array, plainSize: number): Uint8Array {
    if (stored.length === plainSize) return stored;
    if (this.scratch.length < plainSize) this.scratch = Buffer.allocUnsafeSlow(2 * plainSize);
    return this.unpackInto(this.scratch.subarray(0, plainSize), stored);
  }

  private unpackInto(plain: Buffer, stored: Uint8Array): Buffer {
    try {
      if (this.decompressor.decompress(plain, stored) === plain.length) return plain;
    } catch {
      // Reported below.
    }
    throw new DamageError('a block does not decompress');
  }
}
