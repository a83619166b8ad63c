import { sha256 } from '@noble/hashes/sha2.js';
import { fromBinary, toBinary, type Binary, type Hash } from '../encoding/bytes.js';
import { Writer } from '../encoding/writer.js';
import type { VersionNumber } from '../format/kinds.js';

/** The most samples of each kind in one challenge. A larger audit takes several. */
export const MAX_SAMPLES = 10_000;

/** What a verifier asks. Every position follows from this and from weights under the root. */
export interface Challenge {
  /** The trusted layer-2 root. */
  readonly root: Hash;
  /** 32 fresh random bytes. */
  readonly seed: Binary;
  /** The version whose tree is sampled; the newest under the root if not given. */
  readonly version?: VersionNumber;
  readonly treeSamples: number;
  /** Samples over the bytes that the versions from `first` to `last` changed. */
  readonly historySamples: number;
  readonly first?: VersionNumber;
  readonly last?: VersionNumber;
}

/** The samples needed to notice a lost fraction with this confidence: the miss chance is (1 - loss)^samples. */
export function samplesFor({ confidence, loss }: { confidence: number; loss: number }): number {
  return Math.max(1, Math.ceil(Math.log1p(-confidence) / Math.log1p(-loss)));
}

/** Binds a proof to all of its challenge. */
export function digestOf(challenge: Challenge): Hash {
  const out = new Writer().fixed('flexfs challenge 1\n').binary(challenge.root).binary(challenge.seed);
  out.uint(challenge.treeSamples).uint(challenge.historySamples);
  for (const number of [challenge.version, challenge.first, challenge.last]) out.uint((number ?? -1) + 1);
  return toBinary(sha256(out.view()));
}

/** Bytes derived from a challenge: SHA-256 of its digest, a label and a counter. */
export class Draws {
  private readonly prefix: Binary;
  private counter = 0;
  private block: DataView = new DataView(new ArrayBuffer(0));
  private used = 0;

  constructor(digest: Hash, label: string) {
    this.prefix = `${digest}${label} `;
  }

  uint32(): number {
    if (this.used === this.block.byteLength) {
      const bytes = sha256(fromBinary(`${this.prefix}${this.counter++}`));
      this.block = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
      this.used = 0;
    }
    this.used += 4;
    return this.block.getUint32(this.used - 4);
  }

  /** Uniform from 0 up to `bound`: draws that would favour low numbers are thrown away. */
  below(bound: number): number {
    const limit = 2 ** 53 - (2 ** 53 % bound);
    for (;;) {
      const value = (this.uint32() >>> 11) * 2 ** 32 + this.uint32();
      if (value < limit) return value % bound;
    }
  }
}
