/**
 * Checks a proof against a challenge. The verifier is pure: it needs no store and no Node API, and it needs a
 * key only for block tags.
 */
import { sha256 } from '@noble/hashes/sha2.js';
import { HASH_BYTES, toBinary, type Binary, type Hash, type Hasher } from '../encoding/bytes.js';
import type { Reader } from '../encoding/reader.js';
import { Leaf } from '../flexlist/node.js';
import { CLEAR, LOCKED, type Cipher } from '../format/cipher.js';
import { decodeHeadBody, type Head, type SignedHead } from '../format/head.js';
import { inodeOf, FileType, typeOf, inodeLeaf } from '../format/inode.js';
import { Kind } from '../format/kinds.js';
import { DamageError, unlessDamaged } from '../util/errors.js';
import { digestOf, type Challenge } from './challenge.js';
import { provenLists } from './head-walk.js';
import { SALT_BYTES } from './paths.js';
import { COMBINED, LOST, SAMPLE_PROOF, openProof } from './proof-format.js';
import { ProofNodes } from './proof-tree.js';
import type { Sample } from './sampler.js';
import { coefficientsOf, combinedBytes, type TagKey } from './tags.js';
import { blocksOf, walk, type Walk } from './walk.js';

export const portableSha256: Hasher = (bytes) => toBinary(sha256(bytes));
export const TAGS_DISAGREE = 'the combined block does not match the tags';

export interface VerifyOptions {
  /** A faster SHA-256 to use instead of the portable one. */
  readonly hasher?: Hasher;
  readonly tagKey?: TagKey;
  /** Needed to follow names in an encrypted volume. */
  readonly cipher?: Cipher;
  /** The head that the verifier has seen. Another with the same sequence belongs to a copy that went another way. */
  readonly head?: Pick<Head, 'sequence' | 'session'>;
  /** Checks an Ed25519 signature. A challenge that asks for the head needs this. */
  readonly isSignedBy?: (publicKey: Binary, signed: Pick<SignedHead, 'body' | 'signature'>) => boolean;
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

/**
 * Checks the sampled blocks, and returns how many the combined block covers. The proof holds each block in
 * full, or declares it lost, or declares it part of the combined block, which comes last.
 */
function checkBlocks(input: Reader, walked: Walk, challenge: Challenge, options: VerifyOptions): number {
  const { hasher = portableSha256, tagKey } = options;
  const blocks = blocksOf(walked);
  const coefficients = challenge.tagKey ? coefficientsOf(digestOf(challenge), blocks.length) : [];
  const tagged = [];
  const bad = new Map<Hash, string>();
  for (const [index, block] of blocks.entries()) {
    const code = input.uint();
    if (code === COMBINED) tagged.push({ ...block, coefficient: coefficients[index] });
    else if (code === LOST) bad.set(block.hash, 'a block is missing');
    else if (hasher(input.raw(code - 1)) !== block.hash) bad.set(block.hash, 'a block is damaged');
  }
  if (tagged.length > 0) {
    if (!tagKey || tagKey.id !== challenge.tagKey)
      throw new DamageError('the proof uses tags that were not asked for');
    if (!tagKey.accepts(tagged, input.raw(combinedBytes(tagged)))) throw new DamageError(TAGS_DISAGREE);
  }
  for (const sample of walked.samples) if (sample.block) sample.failure = bad.get(sample.block.hash);
  return tagged.length;
}

function readHead(
  input: Reader,
  { headKey, headSequence = 0 }: Challenge,
  options: VerifyOptions,
): Head | undefined {
  if (!headKey) return undefined;
  const [body, signature] = [input.raw(input.uint()), input.raw(input.uint())];
  if (!options.isSignedBy?.(headKey, { body, signature }))
    throw new DamageError("the head in the proof is not signed by the owner's key");
  const head = decodeHeadBody(body);
  if (head.sequence < headSequence)
    throw new DamageError('the head in the proof is older than the challenge');
  if (head.sequence === options.head?.sequence && head.session !== options.head.session)
    throw new DamageError('the head in the proof belongs to another copy of the volume');
  return head;
}

/**
 * Reads the fields between a proof's digest and its nodes. An empty salt means that the prover cannot read
 * the names.
 */
function readPreamble(input: Reader, challenge: Challenge, options: VerifyOptions) {
  if (challenge.format === 1) return { salt: challenge.path ? input.fixed(SALT_BYTES) : '' };
  const salt = input.binary();
  if (salt.length !== SALT_BYTES && (salt !== '' || challenge.path))
    throw new DamageError('the salt is malformed');
  const head = readHead(input, challenge, options);
  const readNumbers = () => input.list(() => input.uint());
  return { salt, head, picks: readNumbers(), failedOpens: new Set(readNumbers()), badCopies: readNumbers() };
}

/** True if the proof shows an inode that is not encrypted. Ciphertext does not decode to an inode that encodes back to it. */
function hasPlainInode(nodes: ProofNodes): boolean {
  for (const node of nodes.all) {
    if (!(node instanceof Leaf) || node.kind !== Kind.inode) continue;
    const inode = unlessDamaged(() => inodeOf(node, CLEAR));
    const hasType = inode && Object.values<number>(FileType).includes(typeOf(inode)) && inode.mode < 2 ** 16;
    return Boolean(hasType && inode.places.length > 0 && inodeLeaf(inode, CLEAR).data === node.data);
  }
  return false;
}

function check(challenge: Challenge, proof: Uint8Array, options: VerifyOptions): Outcome {
  const { hasher = portableSha256, cipher = CLEAR } = options;
  const input = openProof(proof, SAMPLE_PROOF, challenge.format);
  if (input.fixed(HASH_BYTES) !== digestOf(challenge))
    throw new DamageError('the proof answers another challenge');
  const { salt, head, picks = [], failedOpens, badCopies = [] } = readPreamble(input, challenge, options);

  const nodes = new ProofNodes(input, hasher, challenge.root, failedOpens);
  for (const { hash } of provenLists(head)) nodes.readTree(hash);
  if (challenge.format > 1 && !salt && hasPlainInode(nodes))
    throw new DamageError('the proof leaves out the names, although the volume is not encrypted');
  let picked = 0;
  const pick = () => picks.at(picked++) ?? Infinity;
  const naming = { hasher, salt, cipher: salt ? cipher : LOCKED };
  const walked = walk(nodes, nodes.root, challenge, naming, { head, pick });
  if (picked < picks.length) throw new DamageError('the proof points to places that were not asked for');
  nodes.checkAllUsed();
  const taggedBlocks = checkBlocks(input, walked, challenge, options);
  input.end();
  for (const index of badCopies) {
    const sample = walked.samples.at(index);
    if (!sample?.block) throw new DamageError('the proof speaks of a block that was not asked for');
    sample.failure = 'a block is damaged';
  }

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
