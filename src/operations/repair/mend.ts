/** The part of a repair that runs on a store with a sound structure: the rebuilt file, or else the store itself. */
import type { Binary } from '../../encoding/bytes.js';
import { isEncrypted, type Head } from '../../format/head.js';
import type { VersionNumber } from '../../format/kinds.js';
import {
  Losses,
  fewRanges,
  rangesOfNumbers,
  without,
  type LostRanges,
  type Ranges,
} from '../../format/losses.js';
import { descendsFrom } from '../../remote/link.js';
import { mendFromReplica, type Source } from '../../remote/repair.js';
import type { Store } from '../../store/store.js';
import { readAcceptedLoss } from '../../trust/health.js';
import { judge } from '../../trust/judge.js';
import { verifyVolume, type Verification } from '../../upkeep/checks/verify.js';
import { mendHistory, type LostName } from '../../upkeep/repair/mend-history.js';
import {
  mendIgnoredTree,
  mendTree,
  type MendedIgnored,
  type MendedTree,
} from '../../upkeep/repair/mend-tree.js';
import { reviewRepairVersions, type RepairVersions } from '../../upkeep/repair/repair-versions.js';
import { DamageError, NoSpaceError, unless, unlessDamaged } from '../../util/errors.js';
import { percent, type Job } from '../../util/job.js';
import { summarizeHead } from '../../volume/head-summary.js';
import { checkedHeads, canBeOpened } from '../../volume/opening/heads.js';
import { anchorsAt, candidateOf, loadVolume } from '../../volume/opening/open.js';
import { commitEntries } from '../../volume/pipeline/commit-entries.js';
import { countWaiting, waitingEntries } from '../../volume/pipeline/replay.js';
import { settingsOf } from '../../volume/settings.js';
import { ownerKeyOf } from '../../volume/signing.js';
import type { Transaction } from '../../volume/transaction.js';
import type { Volume } from '../../volume/volume.js';
import { WriterToken } from '../../volume/writer-token.js';
import type { Frontend } from '../frontend.js';

export interface RepairPlan {
  /** The store's real path, which may differ from that of the file that is being mended. */
  readonly path: string;
  readonly frontend: Frontend;
  readonly source?: Source;
  readonly trustsUnsigned: boolean;
  /** The job's progress is shown whenever `tick` is called, since most of the work never yields. */
  readonly job: Job;
  readonly tick: () => void;
}

/** What a repair has taken out of the volume, because it was lost. */
export interface Removed {
  /** All the versions that are lost, and those of them that no earlier repair has reported. */
  readonly versions: Ranges;
  readonly newVersions: Ranges;
  readonly unsigned: readonly VersionNumber[];
  readonly recovered: number;
  /** True if the recovered versions come from a head that is older than a prune. */
  readonly mayBePruned: boolean;
  readonly repairs: RepairVersions;
  readonly names: readonly LostName[];
  readonly trees: readonly (MendedTree & { readonly branch: Binary })[];
  readonly ignored: readonly (MendedIgnored & { readonly fork?: Binary })[];
  /** The saves of the intent log that could not be committed. */
  readonly saves: number;
}

export const NOTHING_REMOVED: Removed = {
  versions: [],
  newVersions: [],
  mayBePruned: false,
  repairs: { standing: [], undone: [], toUndo: [] },
  unsigned: [],
  recovered: 0,
  names: [],
  trees: [],
  ignored: [],
  saves: 0,
};

export interface Outcome {
  readonly volumeId: Binary;
  readonly verification: Verification;
  readonly removed: Removed;
  /** Why the repair could not finish, with the next step. */
  readonly obstacle?: string;
}

/** The value of the setting `lost`, or null if nothing is. */
export function lostSetting(
  { lost }: Verification,
  { versions = [], cuts = [] }: LostRanges,
): LostRanges | null {
  const entries = Object.entries({ ...lost.ranges, versions: fewRanges(versions), cuts }).filter(
    ([, ranges]) => ranges.length > 0,
  );
  return entries.length > 0 ? Object.fromEntries(entries) : null;
}

export function isRecorded(head: Head, lost: LostRanges | null): boolean {
  const { records = [], blocks = [], versions = [], cuts = [] } = lost ?? {};
  return JSON.stringify(Losses.of(head).ranges) === JSON.stringify({ records, blocks, versions, cuts });
}

export function verifying(
  volume: Volume,
  { job, tick }: Pick<RepairPlan, 'job' | 'tick'>,
  stage: string,
  onStep?: (done: Verification) => void,
) {
  let state: Verification | undefined;
  job.setProgress(
    () =>
      `${stage}: version ${state?.versions ?? 0} of ${volume.versions.count}, ${percent(state?.blocks ?? 0, volume.head.nextBlock)} of the blocks`,
  );
  const onProgress = (done: Verification) => {
    state = done;
    tick();
    onStep?.(done);
  };
  return verifyVolume(volume, onProgress, readAcceptedLoss(volume.head.volumeId));
}

/** Verifies, and writes the rows that are rescued on the way. A record that was replaced may have changed what was read before. */
async function verifyAndHeal(volume: Volume, plan: RepairPlan): Promise<Verification> {
  const { store } = volume;
  const rescued = () => store.rescuer?.counts.records ?? 0;
  for (let round = 0; ; round++) {
    const before = rescued();
    volume.forgetRecords();
    const fresh = await loadVolume(store, { unlock: () => volume.encryption.keys?.secrets });
    const done = await verifying(fresh, plan, 'Verifying the repaired store', () => store.writeRescued());
    if (rescued() === before || round > 0) return done;
  }
}

/** What the store's anchor has against the volume's head, if anything. A repair never overrules it. */
export function objectionTo(volume: Volume, path: string): string | undefined {
  try {
    judge(
      { ...candidateOf(volume, summarizeHead(volume.head, volume.signedHead.body)), path },
      anchorsAt(path),
    );
    return undefined;
  } catch (error) {
    if (error instanceof DamageError) return error.message;
    throw error;
  }
}

/** The heads that the damaged file and the replica hold, if they come before this one. */
function earlierHeads({ store, head }: Volume, { source, path }: RepairPlan): () => Iterable<Head> {
  const isEarlier =
    source && descendsFrom({ path, lineage: store.lineage }, head, source.remote.url, source.theirs.head);
  const find = (): Head[] => {
    const signed = [...(isEarlier ? [source.theirs.signed] : []), ...(store.rescuer?.heads() ?? [])];
    return Array.from(checkedHeads(signed), (found) => found.head)
      .filter(
        ({ volumeId, publicKey, sequence }) =>
          volumeId === head.volumeId && publicKey === head.publicKey && sequence < head.sequence,
      )
      .sort((a, b) => b.sequence - a.sequence);
  };
  let heads: Head[] | undefined;
  return () => (heads ??= find());
}

/** Takes the lost nodes out of the way of later saves. */
function removeLoss(token: WriterToken, plan: RepairPlan): Removed {
  const { volume } = token;
  const earlier = Losses.of(volume.head).ranges;
  // Earlier ignored trees are not worth mending, and a lost node in one would stop every garbage collection.
  const dropUndoLog = (transaction: Transaction) => transaction.dropOldIgnored();
  const history = mendHistory(volume, {
    earlierHeads: earlierHeads(volume, plan),
    trustsUnsigned: plan.trustsUnsigned,
  });
  const { changes, missing, recovered, unsigned, mayBePruned, lostNames } = history;
  if (changes) {
    // A later repair may meet this head, and must not take its missing versions for pruned ones.
    const lost = { ...settingsOf(volume).lost, versions: fewRanges(missing) };
    token.change((transaction) => {
      dropUndoLog(transaction);
      changes.rewriter.applyTo(transaction);
      transaction.set(changes.names);
      transaction.changeSettings({ lost });
    });
  }
  const hasTrees = canBeOpened(volume) && !volume.kind.isFedByPushes;
  if (hasTrees) token.change(dropUndoLog);
  const repairs = hasTrees ? reviewRepairVersions(token, earlier.cuts) : NOTHING_REMOVED.repairs;
  const trees = (hasTrees ? volume.head.branches : []).flatMap(({ name }) => {
    const mended = mendTree(token, name);
    return mended ? { ...mended, branch: name } : [];
  });
  const forks = volume.head.branches.filter((branch) => branch.ignored).map(({ name }) => name);
  const ignored = (hasTrees ? [undefined, ...forks] : []).flatMap((fork) => {
    const mended = mendIgnoredTree(token, fork ?? volume.branch);
    return mended ? { ...mended, fork } : [];
  });
  return {
    versions: missing,
    newVersions: without(missing, earlier.versions),
    unsigned,
    recovered,
    mayBePruned,
    repairs: { ...repairs, standing: [...repairs.standing, ...trees.map(({ version }) => version)] },
    names: lostNames,
    trees,
    ignored,
    saves: 0,
  };
}

/** Commits the saves that still fit once the lost files are out of the tree, and returns how many do not. One may name a folder that is gone. */
function commitEach(token: WriterToken, entries: readonly Buffer[]): number {
  const isUnfit = (error: unknown) => !(error instanceof NoSpaceError);
  return entries.filter((entry) => !unless(isUnfit, () => (commitEntries(token, [entry], {}), true))).length;
}

/** Replays the intent log, and takes what is lost out of the volume. The log belongs to the present head, so it is read first. */
function makeUsable(token: WriterToken, plan: RepairPlan, hasLostNodes: boolean): Removed {
  const { volume } = token;
  const waiting = waitingEntries(volume, plan.path);
  const isReplayed =
    !waiting || unlessDamaged(() => (commitEntries(token, waiting.entries, { replayed: waiting.id }), true));
  const removed = hasLostNodes ? removeLoss(token, plan) : NOTHING_REMOVED;
  if (isReplayed || !canBeOpened(volume)) return { ...removed, saves: waiting?.unreadable ?? 0 };
  const saves = commitEach(token, waiting.entries);
  // A log with saves that were left out is kept: under the new head, the next writer sets it aside.
  token.signAgain({ counters: saves === 0 ? { replayed: waiting.id } : {} });
  return { ...removed, saves: saves + waiting.unreadable };
}

export async function mend(
  store: Store,
  plan: RepairPlan,
): Promise<Outcome & { readonly healed: number; readonly bytes: number }> {
  const { path, frontend, source, job } = plan;
  let volume = await loadVolume(store, { unlock: frontend.unlock('optional') });
  let verification = await verifyAndHeal(volume, plan);
  // What is still lost may be so only because an address that leads to it is damaged.
  const fetched =
    source && verification.lost.hasUnrecorded
      ? await mendFromReplica(store, source, job)
      : { healed: 0, bytes: 0 };
  if (fetched.healed > 0) verification = await verifyAndHeal(volume, plan);

  const { volumeId, sequence } = volume.head;
  const { versions, cuts } = Losses.of(volume.head).ranges;
  const hasLostNodes = verification.lost.ids.records.size + versions.length + cuts.length > 0;
  const needsNames = hasLostNodes || countWaiting(volume, path) > 0;
  if (needsNames && isEncrypted(volume.head))
    volume = await loadVolume(store, { unlock: frontend.unlock('wanted') });
  volume.useKey(ownerKeyOf(volume));
  let obstacle = objectionTo(volume, path);
  // Stopping here leaves the damaged file in place, with the earlier heads that the next attempt needs.
  if (needsNames && !obstacle && volume.signingKey && !volume.encryption.isReadable)
    throw new DamageError(
      'repairing this damage needs the passphrase; set FLEXFS_PASSPHRASE, and run flexfs repair again',
    );
  if (!volume.signingKey && !canBeOpened(volume))
    throw new DamageError(
      "repairing this damage needs the owner's key; run flexfs key import, and then flexfs repair again",
    );
  if (!volume.signingKey && (needsNames || !isRecorded(volume.head, lostSetting(verification, {}))))
    obstacle ??=
      "the rest of the repair needs the owner's key; run flexfs key import, and then flexfs repair again";
  let removed = NOTHING_REMOVED;
  if (!obstacle) {
    job.setProgress(() => 'Gathering what is left');
    const token = new WriterToken(volume);
    removed = makeUsable(token, plan, hasLostNodes);
    if (volume.head.sequence !== sequence) verification = await verifyAndHeal(volume, plan);
    const lost = lostSetting(verification, {
      versions: removed.versions,
      cuts: fewRanges(rangesOfNumbers(removed.repairs.standing)),
    });
    if (!canBeOpened(volume))
      obstacle = `no ${removed.unsigned.length > 0 ? 'signed ' : ''}version is left to open the store at; flexfs repair --from URL tries a replica`;
    else if (!isRecorded(volume.head, lost))
      token.change((transaction) => transaction.changeSettings({ lost }));
  }
  // With its block tag, a damaged block would spoil the combined block of every proof that samples it.
  if (verification.lost.count > 0)
    store.transact(0, () => verification.lost.ids.blocks.forEach((id) => store.blockTags.remove(id)));
  if (!obstacle && canBeOpened(volume)) await volume.index.catchUp(job);
  const { rows = 0, bytes = 0 } = store.rescuer?.counts ?? {};
  return {
    volumeId,
    verification,
    removed,
    obstacle,
    healed: rows + fetched.healed,
    bytes: bytes + fetched.bytes,
  };
}
