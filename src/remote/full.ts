/**
 * Makes room on a remote that is too full for a push. The remote can drop what has been pruned here only once it has a head
 * without that, and it has no room for the new data that comes with the present head. So it first gets an interim head:
 * its own, less the versions that have been pruned here. That needs only a few records, and leaves the remote a whole volume.
 */

import type { Head } from '../format/head.js';
import type { VersionNumber } from '../format/kinds.js';
import { isAbove, idLimitsOf } from '../store/rows.js';
import { pinsOf } from '../upkeep/retention/plan.js';
import { prune } from '../upkeep/retention/prune.js';
import { UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { tagsOf, deleteTag, deleteBranch } from '../volume/labels.js';
import type { Saver } from '../volume/pipeline/saver.js';
import { settingsOf } from '../volume/settings.js';
import type { Volume } from '../volume/volume.js';
import { WriterToken } from '../volume/writer-token.js';
import { descendsFrom, sameBelow, sharedWith } from './link.js';
import { send } from './push.js';
import { findHead, anchorRemote } from './remote-head.js';
import { RemoteFullError, type Remote } from './remote.js';
import { openView } from './view.js';

/** Prunes a view of the remote as the store has been pruned. False if that removes nothing. */
async function pruneLike(volume: Volume, theirs: Volume, job: Job): Promise<boolean> {
  const [{ head }, token] = [theirs, new WriterToken(theirs)];
  const gone: VersionNumber[] = [];
  for (const { number } of theirs.versions.from(0)) {
    if (!volume.versions.has(number)) gone.push(number);
    if (job.shouldYield) await job.yield();
  }
  token.change((transaction) => {
    for (const { name, version } of tagsOf(theirs))
      if (!volume.versions.has(version)) deleteTag(transaction, name);
    for (const { name } of head.branches)
      if (name !== theirs.branch && !volume.head.branches.some((each) => each.name === name))
        deleteBranch(transaction, name);
  });
  // The newest version of each branch stays, so the remote keeps its latest files until the push is complete.
  const pins = new Set(pinsOf(theirs, []).keys());
  if ((await prune(token, job, gone, () => pins)) === 0) return false;
  token.signAgain({ numbers: { sequence: head.sequence + 1, removals: head.removals + 1 } });
  return true;
}

/** Makes the store's next head a successor of the interim one, so that it can be pushed on top of that. */
function succeed(token: WriterToken, interim: Head): void {
  const { volume } = token;
  const { store } = volume;
  const removals = volume.head.removals + 1;
  // A purge that the remote lacks must still be new to it after the interim head.
  const purged = (settingsOf(volume).purged ?? 0) >= interim.removals ? { purged: removals } : {};
  store.transact(0, () => store.lineage.add(interim));
  token.change((transaction) => transaction.changeSettings(purged), { numbers: { removals } });
}

/** `saver` lends the token for the one write to the store. */
export async function makeRoomAt(
  remote: Remote,
  volume: Volume,
  { job, saver }: { job: Job; saver: Saver },
): Promise<void> {
  const { store, head, encryption, signingKey } = volume;
  const base = await findHead(remote);
  if (!base) return;
  // A cache may lack rows that its head needs and the interim head does not.
  const isPrunedHere =
    head.removals > base.head.removals && !store.mode.fetchesOnDemand && !remote.isAppendOnly;
  const hasSameIds =
    !isAbove(idLimitsOf(base.head), sameBelow(sharedWith(store.path, remote.url, head))) ||
    head.renumberings === base.head.renumberings;
  if (isPrunedHere && hasSameIds && descendsFrom(store, head, remote.url, base.head)) {
    if (!encryption.isReadable || signingKey?.publicKey !== base.head.publicKey) {
      throw new UnableError(
        `${remote.url} is full, and dropping the pruned versions there first needs the owner's key and any passphrase; push again with them`,
      );
    }
    const unlock = () => encryption.keys?.secrets;
    const { volume: theirs } = await openView(remote, { unlock, recordIds: store.records.ids.cell }, base);
    try {
      theirs.useKey(signingKey);
      theirs.inodes.writeAs(volume.inodes.writer);
      if (await pruneLike(volume, theirs, job)) {
        await saver.exclusively((token) => succeed(token, theirs.head));
        await store.sync();
        const { summary, signedHead: signed } = theirs;
        await send(theirs.store, remote, { signed, base }, { job, afresh: true });
        await anchorRemote(remote.url, summary);
      }
    } finally {
      await theirs.close();
    }
  }
  await remote.collect(job, { erases: false });
}

/** Gives a full remote's error the advice that fits, where a prune here cannot help, or has not been enough. */
export async function withAdvice(
  error: RemoteFullError,
  remote: Remote,
  volume: Volume,
): Promise<RemoteFullError> {
  const theirs = (await findHead(remote))?.head;
  const afresh = 'or delete it and start it afresh with flexfs push --repair';
  const advise = (advice: string) => new RemoteFullError(error.shortage, advice);
  if (volume.store.mode.fetchesOnDemand || remote.isAppendOnly)
    return advise('free some space there, and push again');
  if ((settingsOf(volume).purged ?? 0) > (theirs?.removals ?? Infinity))
    return advise(
      `it keeps what was purged until a push is complete, so free some space there, prune here, ${afresh}`,
    );
  const tip = theirs?.branches.find(({ tip }) => !volume.versions.has(tip))?.tip;
  return tip === undefined
    ? error
    : advise(
        `it keeps version ${tip}, its newest, until a push is complete, so free some space there, ${afresh}`,
      );
}
