/**
 * Block tags: Shacham and Waters' private homomorphic tags, which let one combined block prove many blocks.
 *
 * A block with sectors m[j] has the block tag f(hash, size) + Σ α[j]·m[j].
 * For coefficients ν[i], a prover sends σ = Σ ν[i]·tag[i] and μ[j] = Σ ν[i]·m[i][j].
 * The holder of f and α checks that σ = Σ ν[i]·f(hash[i], size[i]) + Σ α[j]·μ[j].
 */
import { hkdf } from '@noble/hashes/hkdf.js';
import { hmac } from '@noble/hashes/hmac.js';
import { sha256 } from '@noble/hashes/sha2.js';
import { fromBinary, leadingNumber, toBinary, type Binary, type Hash } from '../encoding/bytes.js';
import type { BlockRef } from '../flexlist/node.js';
import { Draws } from './draws.js';
import {
  ELEMENT_BYTES,
  PRIME,
  elementAt,
  portableLoops,
  readNumber,
  sectorsIn,
  setElement,
  toElement,
} from './field.js';

type Named = Pick<BlockRef, 'hash' | 'size'>;

/** One coefficient for each of a walk's blocks, tagged or not. */
export function coefficientsOf(digest: Hash, count: number): bigint[] {
  const draws = new Draws(digest, 'coefficient');
  return Array.from({ length: count }, () => readNumber(draws.bytes(ELEMENT_BYTES)) % PRIME);
}

/** The size of the combined block: one element for σ, and one μ for each sector of the longest block. */
export function combinedBytes(blocks: readonly Named[]): number {
  return ELEMENT_BYTES * (1 + sectorsIn(blocks.reduce((longest, { size }) => Math.max(longest, size), 0)));
}

/** Makes the function that computes HMAC-SHA256 under one key. */
export type KeyedHash = (key: Uint8Array) => (message: Binary) => Uint8Array;

const portableHmac: KeyedHash = (key) => {
  const keyed = hmac.create(sha256, key);
  return (message) => keyed.clone().update(fromBinary(message)).digest();
};

/** The owner's secret f and α, which make block tags and check a combined block. */
export class TagKey {
  /** Identifies the key without revealing it. */
  readonly id: number;
  private readonly derive: ReturnType<KeyedHash>;
  private alphas = new Uint8Array(0);

  /** The key is derived for one volume, so its block tags reveal nothing about another volume. */
  constructor(ownerSecret: Uint8Array, volumeId: Binary, keyedHash = portableHmac) {
    this.derive = keyedHash(hkdf(sha256, ownerSecret, fromBinary(volumeId), fromBinary('flexfs tags 1'), 32));
    this.id = 1 + leadingNumber(toBinary(this.derive('id')), 6);
  }

  tag(hash: Hash, block: Uint8Array, loops = portableLoops): Uint8Array {
    const sum = toElement(this.mask({ hash, size: block.length }));
    loops.addWeighted(sum, this.alphasFor(sectorsIn(block.length)), block);
    return sum;
  }

  /** True if the combined block proves `blocks`. `combined` must have `combinedBytes(blocks)` bytes. */
  accepts(blocks: readonly (Named & { coefficient: bigint })[], combined: Uint8Array): boolean {
    const sectors = combined.length / ELEMENT_BYTES - 1;
    const alphas = this.alphasFor(sectors);
    let sum = blocks.reduce((total, block) => total + block.coefficient * this.mask(block), 0n);
    for (let j = 0; j < sectors; j++) {
      const mu = elementAt(combined, 1 + j);
      if (mu >= PRIME) return false;
      sum += elementAt(alphas, j) * mu;
    }
    return sum % PRIME === elementAt(combined, 0);
  }

  private mask({ hash, size }: Named): bigint {
    return readNumber(this.derive(`block ${hash}${size}`));
  }

  private alphasFor(sectors: number): Uint8Array {
    const known = this.alphas.length / ELEMENT_BYTES;
    if (sectors <= known) return this.alphas;
    const alphas = new Uint8Array(sectors * ELEMENT_BYTES);
    alphas.set(this.alphas);
    for (let j = known; j < sectors; j++)
      setElement(alphas, j, readNumber(this.derive(`sector ${j}`)) % PRIME);
    return (this.alphas = alphas);
  }
}
