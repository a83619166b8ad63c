/** Checks a proof against a challenge. Pure: it needs no store and nothing of Node's, and a key only for tags. */
import { sha256 } from '@noble/hashes/sha2.js';
import { HASH_BYTES, toBinary, type Hash, type Hasher } from '../encoding/bytes.js';
import type { Reader } from '../encoding/reader.js';
import { DamageError } from '../errors.js';
import { CLEAR, type Cipher } from '../format/cipher.js';
import { digestOf, type Challenge } from './challenge.js';
import { SALT_BYTES } from './paths.js';
import { SAMPLE_PROOF, openProof } from './proof-format.js';
import { ProofNodes } from './proof-tree.js';
import { coefficientsOf, combinedBytes, type TagKey } from './tags.js';
import { blocksOf, walk, type Sample, type Walk } from './walk.js';

export const portableSha256: Hasher = (bytes) => toBinary(sha256(bytes));
export const TAGS_DISAGREE = 'the combined block does not match the tags';

export interface VerifyOptions {
  /** Any faster SHA-256. */
  readonly hasher?: Hasher;
  readonly tagKey?: TagKey;
  /** To follow a path in an encrypted volume. */
  readonly cipher?: Cipher;
}

export interface Outcome {
  readonly ok: boolean;
  /** What the walk covered; absent if the proof was refused as a whole. */
  readonly walk?: Walk;
  /** How many of the sampled blocks the combined block stood for. */
  readonly taggedBlocks: number;
  /** The samples that failed, or one entry with no position that says why the proof was refused. */
  readonly failures: readonly Sample[];
}

/** Each block is there in full, or is marked as part of the combined block that follows them. */
function checkBlocks(input: Reader, walked: Walk, challenge: Challenge, options: VerifyOptions): number {
  const { hasher = portableSha256, tagKey } = options;
  const blocks = blocksOf(walked);
  const coefficients = challenge.tagKey ? coefficientsOf(digestOf(challenge), blocks.length) : [];
  const tagged = [];
  const bad = new Map<Hash, string>();
  for (const [index, block] of blocks.entries()) {
    const mark = input.uint();
    if (mark === 0) tagged.push({ ...block, coefficient: coefficients[index] });
    else if (mark === 1) bad.set(block.hash, 'a block is missing');
    else if (hasher(input.raw(mark - 1)) !== block.hash) bad.set(block.hash, 'a block is damaged');
  }
  if (tagged.length > 0) {
    if (!tagKey || tagKey.id !== challenge.tagKey)
      throw new DamageError('the proof uses tags that were not asked for');
    if (!tagKey.accepts(tagged, input.raw(combinedBytes(tagged)))) throw new DamageError(TAGS_DISAGREE);
  }
  for (const sample of walked.samples) if (sample.block) sample.failure = bad.get(sample.block.hash);
  return tagged.length;
}

function check(challenge: Challenge, proof: Uint8Array, options: VerifyOptions): Outcome {
  const { hasher = portableSha256, cipher = CLEAR } = options;
  const input = openProof(proof, SAMPLE_PROOF);
  if (input.fixed(HASH_BYTES) !== digestOf(challenge))
    throw new DamageError('the proof answers another challenge');
  const salt = challenge.path ? input.fixed(SALT_BYTES) : '';

  const nodes = new ProofNodes(input, hasher, challenge.root);
  const walked = walk(nodes, nodes.root, challenge, { hasher, salt, cipher });
  nodes.checkAllUsed();
  const taggedBlocks = checkBlocks(input, walked, challenge, options);
  input.end();

  const failures = walked.samples.filter((sample) => sample.failure !== undefined);
  return { ok: failures.length === 0, walk: walked, taggedBlocks, failures };
}

export function verifyProof(challenge: Challenge, proof: Uint8Array, options: VerifyOptions = {}): Outcome {
  try {
    return check(challenge, proof, options);
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    return { ok: false, taggedBlocks: 0, failures: [{ failure: error.message }] };
  }
}
