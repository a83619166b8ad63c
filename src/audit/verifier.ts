/** Checks a proof against a challenge. Pure: it needs no store, no key and nothing of Node's. */
import { sha256 } from '@noble/hashes/sha2.js';
import { HASH_BYTES, toBinary, type Hash, type Hasher } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { DamageError } from '../errors.js';
import { digestOf, type Challenge } from './challenge.js';
import { ProofNodes } from './proof-tree.js';
import { blocksOf, walk, type Sample, type Walk } from './walk.js';

export const PROOF_MAGIC = 'flexfs proof\n';
export const PROOF_FORMAT = 1;
export const MAX_PROOF_BYTES = 2 ** 30;

export const portableSha256: Hasher = (bytes) => toBinary(sha256(bytes));

export interface Outcome {
  readonly ok: boolean;
  /** What the walk covered; absent if the proof was refused as a whole. */
  readonly walk?: Walk;
  /** The samples that failed, or one entry with no position that says why the proof was refused. */
  readonly failures: readonly Sample[];
}

function check(challenge: Challenge, proof: Uint8Array, hasher: Hasher): Walk {
  if (proof.length > MAX_PROOF_BYTES) throw new DamageError('the proof is larger than 1 GiB');
  const input = new Reader(proof);
  if (input.fixed(PROOF_MAGIC.length) !== PROOF_MAGIC) throw new DamageError('this is not a flexfs proof');
  if (input.byte() !== PROOF_FORMAT) throw new DamageError('the proof has an unknown format');
  if (input.fixed(HASH_BYTES) !== digestOf(challenge))
    throw new DamageError('the proof answers another challenge');

  const nodes = new ProofNodes(input, hasher);
  if (nodes.root.hash !== challenge.root)
    throw new DamageError('the proof does not lead to the trusted root');
  const walked = walk(nodes, nodes.root, challenge);
  if (!nodes.allUsed) throw new DamageError('the proof holds nodes that were not asked for');

  const bad = new Map<Hash, string>();
  for (const { hash } of blocksOf(walked)) {
    const stored = input.raw(input.uint());
    if (hasher(stored) !== hash)
      bad.set(hash, stored.length === 0 ? 'a block is missing' : 'a block is damaged');
  }
  input.end();
  for (const sample of walked.samples) if (sample.block) sample.failure = bad.get(sample.block.hash);
  return walked;
}

/** `hasher` may be any faster SHA-256. */
export function verifyProof(challenge: Challenge, proof: Uint8Array, hasher = portableSha256): Outcome {
  try {
    const walked = check(challenge, proof, hasher);
    const failures = walked.samples.filter((sample) => sample.failure !== undefined);
    return { ok: failures.length === 0, walk: walked, failures };
  } catch (error) {
    if (!(error instanceof DamageError)) throw error;
    return { ok: false, failures: [{ failure: error.message }] };
  }
}
