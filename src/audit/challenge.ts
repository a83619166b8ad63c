/**
 * The challenge of an audit, its digest and its JSON file. A verifier sends a challenge, and the prover
 * answers with a proof that it still holds the data at the sampled positions.
 */
import { sha256 } from '@noble/hashes/sha2.js';
import { fromHex, toBinary, toHex, type Binary, type Hash } from '../encoding/bytes.js';
import { Writer } from '../encoding/writer.js';
import type { VersionNumber } from '../format/kinds.js';
import { unlessFailed, UsageError } from '../util/errors.js';

/** The most samples of each kind in one challenge. A larger audit is split into parts. */
export const MAX_SAMPLES = 10_000;
export const MAX_CHALLENGE_BYTES = 2 ** 16;

export type ProofFormat = 1 | 2;

/**
 * What a verifier asks for. Every sampled position is derived from the challenge and from the ranks and
 * weights under the root.
 */
export interface Challenge {
  /** Format 1 is found only in saved challenges. It samples by bytes only, and has none of the fields that follow `tagKey`. */
  readonly format: ProofFormat;
  /** The trusted layer-2 root. */
  readonly root: Hash;
  /** 32 fresh random bytes. */
  readonly seed: Binary;
  /** The version whose tree is sampled; the newest under the root if not given. */
  readonly version?: VersionNumber;
  /** Sample only this file or folder of that tree. */
  readonly path?: Binary;
  /** The number of samples over the bytes of that tree. */
  readonly treeSamples: number;
  /** The number of samples over the bytes that the versions from `first` to `last` changed. */
  readonly historySamples: number;
  readonly first?: VersionNumber;
  readonly last?: VersionNumber;
  /**
   * The id of the verifier's key for block tags. The prover may replace the blocks that were tagged with this
   * key by one combined block.
   */
  readonly tagKey?: number;
  /** The number of samples over the files and folders of the tree, whatever their size. */
  readonly fileSamples?: number;
  /** The number of samples over the versions from `first` to `last`, however much each changed. */
  readonly versionSamples?: number;
  /** The counts above are those of a whole audit in `parts` challenges, and this is number `part`, from 0. */
  readonly part?: number;
  readonly parts?: number;
  /**
   * Asks the proof to include a head that this public key has signed, no older than `headSequence`, and to
   * cover the branches and lists of names that the head refers to.
   */
  readonly headKey?: Binary;
  readonly headSequence?: number;
}

/** The range of an audit's `total` items that this part of the audit covers. */
export function shareOf({ part = 0, parts = 1 }: Pick<Challenge, 'part' | 'parts'>, total: number) {
  return { start: Math.floor((total * part) / parts), end: Math.floor((total * (part + 1)) / parts) };
}

/**
 * The samples needed to notice a lost fraction with this confidence: the miss chance is (1 - loss)^samples.
 */
export function samplesFor({ confidence, loss }: { confidence: number; loss: number }): number {
  return Math.max(1, Math.ceil(Math.log1p(-confidence) / Math.log1p(-loss) - 1e-9));
}

export function confidenceOf({ samples, loss }: { samples: number; loss: number }): number {
  return -Math.expm1(samples * Math.log1p(-loss));
}

function titleOf(format: ProofFormat): string {
  return `flexfs challenge ${format}`;
}

/**
 * The hash that binds a proof to its challenge. It leaves out `tagKey`, so that a retry without block tags
 * gets the same samples.
 */
export function digestOf(challenge: Challenge): Hash {
  const { format } = challenge;
  const out = new Writer()
    .fixed(`${titleOf(format)}\n`)
    .binary(challenge.root)
    .binary(challenge.seed);
  out
    .uint(challenge.treeSamples)
    .uint(challenge.historySamples)
    .binary(challenge.path ?? '');
  for (const number of [challenge.version, challenge.first, challenge.last]) out.uint((number ?? -1) + 1);
  if (format === 2) {
    const { fileSamples = 0, versionSamples = 0, part = 0, parts = 1 } = challenge;
    out.uint(fileSamples).uint(versionSamples).uint(part).uint(parts);
    out.binary(challenge.headKey ?? '').uint(challenge.headSequence ?? 0);
  }
  return toBinary(sha256(out.view()));
}

/** The challenge as a JSON file, with its bytes in hex. */
export function encodeChallenge(challenge: Challenge): string {
  const { format, ...fields } = challenge;
  const [root, seed, path, headKey] = [fields.root, fields.seed, fields.path, fields.headKey].map((bytes) =>
    bytes ? toHex(bytes) : undefined,
  );
  return `${JSON.stringify({ format: titleOf(format), ...fields, root, seed, path, headKey }, null, 2)}\n`;
}

export function decodeChallenge(text: string): Challenge {
  const parse = () => JSON.parse(text) as Record<string, unknown> | null;
  const fields = text.length <= MAX_CHALLENGE_BYTES ? unlessFailed(parse) : undefined;
  const format = ([1, 2] as const).find((each) => fields?.format === titleOf(each));
  if (!fields || !format) throw new UsageError('this is not a challenge that this flexfs can read');
  const bad = (name: keyof Challenge) => new UsageError(`the challenge has a bad ${name}`);
  const bytes = (name: keyof Challenge, pattern = /^[0-9a-f]{64}$/): Binary | undefined => {
    const value = fields[name];
    if (value === undefined) return undefined;
    if (typeof value !== 'string' || !pattern.test(value)) throw bad(name);
    return fromHex(value) || undefined;
  };
  const number = (name: keyof Challenge, most = 2 ** 50, least = 0): number | undefined => {
    const value = fields[name];
    if (value === undefined) return undefined;
    if (typeof value !== 'number' || !Number.isInteger(value) || value < least || value > most)
      throw bad(name);
    return value;
  };
  const lacks = (name: keyof Challenge): never => {
    throw bad(name);
  };
  const parts = format === 1 ? undefined : number('parts', 2 ** 20, 1);
  const samples = (name: keyof Challenge) => number(name, MAX_SAMPLES * (parts ?? 1));
  const challenge: Challenge = {
    format,
    root: bytes('root') ?? lacks('root'),
    seed: bytes('seed') ?? lacks('seed'),
    version: number('version'),
    path: bytes('path', /^([0-9a-f]{2})*$/),
    treeSamples: samples('treeSamples') ?? lacks('treeSamples'),
    historySamples: samples('historySamples') ?? lacks('historySamples'),
    first: number('first'),
    last: number('last'),
    tagKey: number('tagKey'),
    ...(format === 2 && {
      fileSamples: samples('fileSamples'),
      versionSamples: samples('versionSamples'),
      part: number('part', (parts ?? 1) - 1),
      parts,
      headKey: bytes('headKey'),
      headSequence: number('headSequence'),
    }),
  };
  const { treeSamples, historySamples, fileSamples = 0, versionSamples = 0 } = challenge;
  if (treeSamples + historySamples + fileSamples + versionSamples === 0)
    throw new UsageError('the challenge asks for no sample');
  return challenge;
}
