/** Runs audits as the verifier, and answers them for a volume that is at hand. */
import { randomBytes } from 'node:crypto';
import { MAX_SAMPLES, type Challenge } from '../../audit/challenge.js';
import { prove, type Holdings } from '../../audit/prover.js';
import type { TagKey } from '../../audit/tags.js';
import { TAGS_DISAGREE, verifyProof, type Outcome } from '../../audit/verifier.js';
import { toBinary, type Hash } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { DamageError } from '../../errors.js';
import { seal } from '../../flexlist/codec.js';
import type { Link } from '../../flexlist/node.js';
import type { Cipher } from '../../format/cipher.js';
import type { Volume } from '../volume.js';
import { fastestLoops } from './tagging.js';

/** A challenge without its seed, and with any number of samples. */
export type Scope = Omit<Challenge, 'seed' | 'tagKey'>;

export interface Prover {
  readonly blockSize: number;
  /** For the verifier to follow a path in an encrypted volume. */
  readonly cipher?: Cipher;
  prove(challenge: Challenge): Uint8Array | Promise<Uint8Array>;
}

export interface AuditRun {
  readonly outcomes: Outcome[];
  readonly proofBytes: number;
  readonly proveMs: number;
  readonly verifyMs: number;
}

/** One round's sampled blocks come to about this, whatever the block size. */
const ROUND_BYTES = 64 * 2 ** 20;

export function freshSeed(): Hash {
  return toBinary(randomBytes(32));
}

/**
 * Layer 2 as it was when its root was `root`. New versions only extend the list, and its shape follows from its
 * leaves, so an earlier root is the root of a prefix. A prune ends that.
 */
export function layer2WithRoot({ head, editor }: Volume, root: Hash, mostAge = Infinity): Link {
  for (let count = head.layer2.rank; count > Math.max(0, head.layer2.rank - mostAge); count--) {
    const prefix = editor.slice(head.layer2, 0, count) as Link;
    if (seal(prefix, sha256) === root) return prefix;
  }
  throw new DamageError(
    'the store does not hold that root: it is another volume or an older copy, or versions have been pruned since',
  );
}

export function holdingsOf(volume: Volume, root: Hash, mostAge?: number): Holdings {
  const { nodes, store, names } = volume;
  const layer2 = layer2WithRoot(volume, root, mostAge);
  const tagged = store.tags.keyId !== 0;
  const tags = tagged ? { tags: store.tags, loops: fastestLoops() } : {};
  return {
    nodes,
    layer2,
    blocks: store.blocks,
    salt: names.salt,
    cipher: nodes.cipher,
    hasher: sha256,
    ...tags,
  };
}

export function localProver(volume: Volume): Prover {
  return {
    blockSize: volume.head.blockSize,
    cipher: volume.nodes.cipher,
    prove: (challenge) => prove(holdingsOf(volume, challenge.root), challenge),
  };
}

export function samplesPerRound(blockSize: number): number {
  return Math.min(MAX_SAMPLES, Math.floor(ROUND_BYTES / blockSize));
}

/** Challenges and checks, in as many rounds as the samples need. */
export async function runAudit(
  prover: Prover,
  scope: Scope,
  tagKey?: TagKey,
  onRound: (share: number) => void = () => {},
): Promise<AuditRun> {
  const run = { outcomes: [] as Outcome[], proofBytes: 0, proveMs: 0, verifyMs: 0 };
  const attempt = async (challenge: Challenge): Promise<Outcome> => {
    const start = performance.now();
    const proof = await prover.prove(challenge);
    const proved = performance.now();
    const outcome = verifyProof(challenge, proof, { hasher: sha256, tagKey, cipher: prover.cipher });
    run.proofBytes += proof.length;
    run.proveMs += proved - start;
    run.verifyMs += performance.now() - proved;
    return outcome;
  };
  const perRound = samplesPerRound(prover.blockSize);
  const rounds = Math.ceil((scope.treeSamples + scope.historySamples) / perRound);
  for (let round = 0; round < rounds; round++) {
    onRound(round / rounds);
    const share = (total: number) => Math.floor((total + round) / rounds);
    const [treeSamples, historySamples] = [share(scope.treeSamples), share(scope.historySamples)];
    const challenge = { ...scope, seed: freshSeed(), treeSamples, historySamples };
    const outcome = await attempt({ ...challenge, tagKey: tagKey?.id });
    if (outcome.failures.at(0)?.failure !== TAGS_DISAGREE) {
      run.outcomes.push(outcome);
      continue;
    }
    // A combined block cannot say which of its parts is bad. The same samples with their blocks can.
    const second = await attempt(challenge);
    const failure =
      'the sampled blocks are intact, but some of their tags are not; run flexfs make-tags --afresh, or for a remote push --repair';
    run.outcomes.push(second.ok ? { ...second, ok: false, failures: [{ failure }] } : second);
  }
  return run;
}
