/** Runs audits as the verifier, and provides the prover for a local volume. */
import { randomBytes } from 'node:crypto';
import { MAX_SAMPLES, type Challenge } from '../../audit/challenge.js';
import { NAME_LISTS, sampledIgnoredTrees } from '../../audit/head-walk.js';
import { prove, type Holdings } from '../../audit/prover.js';
import type { TagKey } from '../../audit/tags.js';
import { TAGS_DISAGREE, verifyProof, type Outcome } from '../../audit/verifier.js';
import { toBinary, type Hash } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { seal } from '../../flexlist/codec.js';
import { rankOf, type Link } from '../../flexlist/node.js';
import type { Cipher } from '../../format/cipher.js';
import type { Head } from '../../format/head.js';
import { RecordReader } from '../../store/nodes/record-reader.js';
import { isSignedBy } from '../../trust/owner-key.js';
import { DamageError } from '../../util/errors.js';
import type { Volume } from '../../volume/volume.js';
import { fastestLoops } from './tagging.js';

/** A challenge without its seed, and with any number of samples. */
export type Scope = Omit<Challenge, 'seed' | 'tagKey' | 'part' | 'parts'>;

export interface Prover {
  /**
   * The head that the verifier expects the prover to have. Its block size and lists decide the size of
   * proofs.
   */
  readonly head: Head;
  /** Lets the verifier decrypt the names of an encrypted volume. */
  readonly cipher?: Cipher;
  prove(challenge: Challenge): Uint8Array | Promise<Uint8Array>;
}

export interface AuditRun {
  readonly outcomes: Outcome[];
  readonly proofBytes: number;
  readonly proveMs: number;
  readonly verifyMs: number;
  /** How many samples fell on loss that the owner has accepted. They are not among the failures. */
  readonly acceptedSamples: number;
}

/** The approximate total size of the blocks that one round samples, whatever the block size. */
const ROUND_BYTES = 64 * 2 ** 20;
const BLOCKS_PER_ITEM = 3;
const NAMES_PER_ROUND = 100_000;

export function freshSeed(): Hash {
  return toBinary(randomBytes(32));
}

/**
 * Layer 2 as it was when its root was `root`, at most `mostAge` versions ago. New versions only extend the
 * list, and its shape follows from its leaves, so an earlier root is the root of a prefix. Roots from before
 * a prune cannot be found this way.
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

/**
 * The data that a prover needs. Anyone may check the proof, so an encrypted volume's names stay encrypted.
 */
export function holdingsOf(volume: Volume, root: Hash, mostAge?: number): Holdings {
  const { store, names } = volume;
  const layer2 = layer2WithRoot(volume, root, mostAge);
  const tagged = store.blockTags.keyId !== 0;
  const tags = tagged ? { tags: store.blockTags, loops: fastestLoops() } : {};
  return {
    // This reader takes no second copy, so that an audit notices the damage that a read works around.
    nodes: new RecordReader(store.records),
    layer2,
    blocks: store.blocks,
    salt: names.salt,
    cipher: volume.encryption.publicLeaves,
    readHead: () => store.head.read(),
    hasher: sha256,
    ...tags,
  };
}

export function localProver(volume: Volume): Prover {
  const { cipher } = volume.nodes;
  return {
    head: volume.head,
    cipher,
    prove: (challenge) => prove({ ...holdingsOf(volume, challenge.root), cipher }, challenge).bytes,
  };
}

export function samplesPerRound(blockSize: number): number {
  return Math.min(MAX_SAMPLES, Math.floor(ROUND_BYTES / blockSize));
}

function roundsFor({ head }: Prover, scope: Scope): number {
  const { treeSamples, historySamples, fileSamples = 0, versionSamples = 0 } = scope;
  const trees = scope.headKey && sampledIgnoredTrees(head).length > 0 ? 2 : 1;
  const blocks =
    trees * treeSamples + historySamples + BLOCKS_PER_ITEM * (trees * fileSamples + versionSamples);
  const names = scope.headKey ? NAME_LISTS.reduce((sum, name) => sum + rankOf(head[name]), 0) : 0;
  return Math.ceil(Math.max(blocks / samplesPerRound(head.blockSize), names / NAMES_PER_ROUND));
}

/**
 * Sends challenges and verifies the proofs, in as many rounds as the samples need.
 * `accepted` has the hashes of the loss that the owner has accepted.
 */
export async function runAudit(
  prover: Prover,
  scope: Scope,
  tagKey?: TagKey,
  onRound: (share: number) => void = () => {},
  accepted: ReadonlySet<Hash> = new Set(),
): Promise<AuditRun> {
  const run = { outcomes: [] as Outcome[], proofBytes: 0, proveMs: 0, verifyMs: 0, acceptedSamples: 0 };
  const attempt = async (challenge: Challenge): Promise<Outcome> => {
    const start = performance.now();
    const proof = await prover.prove(challenge);
    const proved = performance.now();
    const outcome = verifyProof(challenge, proof, {
      hasher: sha256,
      tagKey,
      cipher: prover.cipher,
      head: prover.head,
      isSignedBy,
    });
    run.proofBytes += proof.length;
    run.proveMs += proved - start;
    run.verifyMs += performance.now() - proved;
    const failures = outcome.failures.filter(({ lost, block }) => !accepted.has(lost ?? block?.hash ?? ''));
    run.acceptedSamples += outcome.failures.length - failures.length;
    return { ...outcome, failures, ok: failures.length === 0 };
  };
  const parts = roundsFor(prover, scope);
  for (let part = 0; part < parts; part++) {
    onRound(part / parts);
    const challenge = { ...scope, seed: freshSeed(), part, parts };
    const outcome = await attempt({ ...challenge, tagKey: tagKey?.id });
    if (outcome.failures.at(0)?.failure !== TAGS_DISAGREE) {
      run.outcomes.push(outcome);
      continue;
    }
    // A proof by block tags combines the sampled blocks, so it cannot show which one is bad. Repeat the
    // challenge without block tags, to get the blocks themselves.
    const second = await attempt(challenge);
    const failure =
      'the sampled blocks are intact, but some of their tags are not; run flexfs prepare-audits --afresh, or for a remote push --repair';
    run.outcomes.push(second.ok ? { ...second, ok: false, failures: [{ failure }] } : second);
  }
  return run;
}
