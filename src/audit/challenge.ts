import { sha256 } from '@noble/hashes/sha2.js';
import { fromBinary, fromHex, toBinary, toHex, type Binary, type Hash } from '../encoding/bytes.js';
import { Writer } from '../encoding/writer.js';
import { UsageError } from '../errors.js';
import type { VersionNumber } from '../format/kinds.js';

/** The most samples of each kind in one challenge. A larger audit takes several. */
export const MAX_SAMPLES = 10_000;
export const MAX_CHALLENGE_BYTES = 2 ** 16;
const FILE_FORMAT = 'flexfs challenge 1';

/** What a verifier asks. Every position follows from this and from weights under the root. */
export interface Challenge {
  /** The trusted layer-2 root. */
  readonly root: Hash;
  /** 32 fresh random bytes. */
  readonly seed: Binary;
  /** The version whose tree is sampled; the newest under the root if not given. */
  readonly version?: VersionNumber;
  /** Sample only this file or folder of that tree. */
  readonly path?: Binary;
  readonly treeSamples: number;
  /** Samples over the bytes that the versions from `first` to `last` changed. */
  readonly historySamples: number;
  readonly first?: VersionNumber;
  readonly last?: VersionNumber;
  /** The id of the verifier's tag key. Blocks that were tagged with it may be answered for by one combined block. */
  readonly tagKey?: number;
}

/** The samples needed to notice a lost fraction with this confidence: the miss chance is (1 - loss)^samples. */
export function samplesFor({ confidence, loss }: { confidence: number; loss: number }): number {
  return Math.max(1, Math.ceil(Math.log1p(-confidence) / Math.log1p(-loss) - 1e-9));
}

export function confidenceOf({ samples, loss }: { samples: number; loss: number }): number {
  return -Math.expm1(samples * Math.log1p(-loss));
}

/** Binds a proof to its challenge. It leaves out the tag key, so that a retry with blocks meets the same samples. */
export function digestOf(challenge: Challenge): Hash {
  const out = new Writer().fixed(`${FILE_FORMAT}\n`).binary(challenge.root).binary(challenge.seed);
  out
    .uint(challenge.treeSamples)
    .uint(challenge.historySamples)
    .binary(challenge.path ?? '');
  for (const number of [challenge.version, challenge.first, challenge.last]) out.uint((number ?? -1) + 1);
  return toBinary(sha256(out.view()));
}

/** The challenge as a JSON file, with its bytes in hex. */
export function encodeChallenge(challenge: Challenge): string {
  const { root, seed, path } = challenge;
  const fields = { ...challenge, root: toHex(root), seed: toHex(seed), path: path ? toHex(path) : undefined };
  return `${JSON.stringify({ format: FILE_FORMAT, ...fields }, null, 2)}\n`;
}

export function decodeChallenge(text: string): Challenge {
  let fields: Record<string, unknown> | undefined;
  try {
    if (text.length <= MAX_CHALLENGE_BYTES) fields = JSON.parse(text) as typeof fields;
  } catch {
    // Refused below.
  }
  if (fields?.format !== FILE_FORMAT)
    throw new UsageError('this is not a challenge that this flexfs can read');
  const field = <T>(name: keyof Challenge, needed: boolean, isGood: (value: unknown) => boolean): T => {
    const value = fields[name];
    if (value === undefined ? needed : !isGood(value))
      throw new UsageError(`the challenge has a bad ${name}`);
    return value as T;
  };
  const hex = (pattern: RegExp) => (value: unknown) => typeof value === 'string' && pattern.test(value);
  const upTo = (most: number) => (value: unknown) =>
    Number.isInteger(value) && Number(value) >= 0 && Number(value) <= most;
  const [root, seed] = (['root', 'seed'] as const).map((name) =>
    fromHex(field(name, true, hex(/^[0-9a-f]{64}$/))),
  );
  const [treeSamples, historySamples] = (['treeSamples', 'historySamples'] as const).map((name) =>
    field<number>(name, true, upTo(MAX_SAMPLES)),
  );
  if (treeSamples + historySamples === 0) throw new UsageError('the challenge asks for no sample');
  const [version, first, last, tagKey] = (['version', 'first', 'last', 'tagKey'] as const).map((name) =>
    field<number | undefined>(name, false, upTo(2 ** 50)),
  );
  const path = fromHex(field<string | undefined>('path', false, hex(/^([0-9a-f]{2})*$/)) ?? '') || undefined;
  return { root, seed, version, path, treeSamples, historySamples, first, last, tagKey };
}

/** Bytes derived from a challenge: SHA-256 of its digest, a label and a counter. */
export class Draws {
  private readonly prefix: Binary;
  private counter = 0;
  private block: Uint8Array = new Uint8Array(0);

  constructor(digest: Hash, label: string) {
    this.prefix = `${digest}${label} `;
  }

  /** `count` divides 32. */
  bytes(count: number): Uint8Array {
    if (this.block.length === 0) this.block = sha256(fromBinary(`${this.prefix}${this.counter++}`));
    const bytes = this.block.subarray(0, count);
    this.block = this.block.subarray(count);
    return bytes;
  }

  /** Uniform from 0 up to `bound`: draws that would favour low numbers are thrown away. */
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
