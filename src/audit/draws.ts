/** Turns a challenge into positions, in the same way for the prover and the verifier. */
import { sha256 } from '@noble/hashes/sha2.js';
import { fromBinary, type Binary, type Hash } from '../encoding/bytes.js';
import { shareOf, type Challenge } from './challenge.js';

/** A stream of pseudorandom bytes derived from a challenge: SHA-256 of its digest, a label and a counter. */
export class Draws {
  private readonly prefix: Binary;
  private counter = 0;
  private block: Uint8Array = new Uint8Array(0);

  constructor(digest: Hash, label: string) {
    this.prefix = `${digest}${label} `;
  }

  /** The next `count` bytes of the stream. `count` must divide 32. */
  bytes(count: number): Uint8Array {
    if (this.block.length === 0) this.block = sha256(fromBinary(`${this.prefix}${this.counter++}`));
    const bytes = this.block.subarray(0, count);
    this.block = this.block.subarray(count);
    return bytes;
  }

  /** A uniform number from 0 up to `bound`. Draws that would favour low numbers are rejected. */
  below(bound: number): number {
    const limit = 2 ** 53 - (2 ** 53 % bound);
    for (;;) {
      const bytes = this.bytes(8);
      let value = bytes[1] & 31;
      for (let i = 2; i < 8; i++) value = value * 256 + bytes[i];
      if (value < limit) return value % bound;
    }
  }
}

/**
 * Returns ascending positions below `size`, for this part of an audit that has `samples` in all. If there are
 * enough samples, each position is taken once. Otherwise `size` is cut into `samples` equal intervals and
 * each gets one sample. Such stratified sampling misses a loss no more often than independent samples would,
 * however the loss is spread.
 */
export function positionsOf(draws: Draws, challenge: Challenge, samples: number, size: number): number[] {
  const { start, end } = shareOf(challenge, Math.min(samples, size));
  return Array.from({ length: end - start }, (_, index) =>
    size <= samples
      ? start + index
      : Number((BigInt(start + index) * BigInt(size) + BigInt(draws.below(size))) / BigInt(samples)),
  );
}
