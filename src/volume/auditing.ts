/** Runs audits of a volume that is at hand, as both the verifier and the prover. */
import { randomBytes } from 'node:crypto';
import { MAX_SAMPLES, type Challenge } from '../audit/challenge.js';
import { prove, type Holdings } from '../audit/prover.js';
import type { TagKey } from '../audit/tags.js';
import { TAGS_DISAGREE, verifyProof, type Outcome } from '../audit/verifier.js';
import { toBinary, type Hash } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { DamageError } from '../errors.js';
import { seal } from '../flexlist/codec.js';
import type { Link } from '../flexlist/node.js';
import { fastestLoops } from './tagging.js';
import type { Volume } from './volume.js';

/** A challenge without its seed, and with any number of samples. */
export type Scope = Omit<Challenge, 'seed' | 'tagKey'>;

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
export function layer2WithRoot({ head, editor }: Volume, root: Hash): Link {
  for (let count = head.layer2.rank; count > 0; count--) {
    const prefix = editor.slice(head.layer2, 0, count) as Link;
    if (seal(prefix, sha256) === root) return prefix;
  }
  throw new DamageError(
    'the store does not hold that root: it is another volume or an older copy, or versions have been pruned since',
  );
}

export function holdingsOf(volume: Volume, root: Hash): Holdings {
  const { nodes, store, head } = volume;
  const layer2 = layer2WithRoot(volume, root);
  const tagged = store.tags.keyId !== 0;
  const tags = tagged ? { tags: store.tags, loops: fastestLoops() } : {};
  return { nodes, layer2, blocks: store.blocks, salt: head.salt, hasher: sha256, ...tags };
}

/** Challenges and checks, in as many rounds as the samples need. */
export function runAudit(
  volume: Volume,
  scope: Scope,
  tagKey: TagKey | undefined,
  onRound: (share: number) => void,
): AuditRun {
  const holdings = holdingsOf(volume, scope.root);
  const run = { outcomes: [] as Outcome[], proofBytes: 0, proveMs: 0, verifyMs: 0 };
  const attempt = (challenge: Challenge): Outcome => {
    const start = performance.now();
    const proof = prove(holdings, challenge);
    const proved = performance.now();
    const outcome = verifyProof(challenge, proof, { hasher: sha256, tagKey });
    run.proofBytes += proof.length;
    run.proveMs += proved - start;
    run.verifyMs += performance.now() - proved;
    return outcome;
  };
  const perRound = Math.min(MAX_SAMPLES, ROUND_BYTES / volume.head.blockSize);
  const rounds = Math.ceil((scope.treeSamples + scope.historySamples) / perRound);
  for (let round = 0; round < rounds; round++) {
    onRound(round / rounds);
    const share = (total: number) => Math.floor((total + round) / rounds);
    const [treeSamples, historySamples] = [share(scope.treeSamples), share(scope.historySamples)];
    const challenge = { ...scope, seed: freshSeed(), treeSamples, historySamples };
    const outcome = attempt({ ...challenge, tagKey: tagKey?.id });
    if (outcome.failures.at(0)?.failure !== TAGS_DISAGREE) {
      run.outcomes.push(outcome);
      continue;
    }
    // A combined block cannot say which of its parts is bad. The same samples with their blocks can.
    const second = attempt(challenge);
    const failure =
      'the sampled blocks are intact, but some of their tags are not; run flexfs make-tags --afresh';
    run.outcomes.push(second.ok ? { ...second, ok: false, failures: [{ failure }] } : second);
  }
  return run;
}
