import { createCipheriv, createHash } from 'node:crypto';

/** Incompressible bytes that follow from a seed. */
export function bytesFrom(seed, length) {
  const key = createHash('sha256').update(String(seed)).digest().subarray(0, 16);
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(length));
}

export function digest(data) {
  return createHash('sha256').update(data).digest('hex');
}

/** A seeded source of choices. */
export class Dice {
  #pool = Buffer.alloc(0);
  #round = 0;

  constructor(seed) {
    this.seed = seed;
  }

  below(bound) {
    if (this.#pool.length === 0) this.#pool = bytesFrom(`${this.seed} ${this.#round++}`, 6000);
    const value = this.#pool.readUIntBE(0, 6);
    this.#pool = this.#pool.subarray(6);
    return value % bound;
  }

  pick(items) {
    return items[this.below(items.length)];
  }

  bytes(length) {
    return bytesFrom(`${this.seed} ${this.below(2 ** 48)}`, length);
  }
}

/** Options for fast-check. FLEXFS_SEED tries other cases. */
export function runs(numRuns) {
  return { numRuns, seed: Number(process.env.FLEXFS_SEED ?? 20261221) };
}
