import { DATA_TABLES, idLimitsOf } from '../store/rows.js';
import type { Store } from '../store/store.js';
import { DamageError, UnableError, unlessDamaged } from '../util/errors.js';
import { finish, percent, type Job } from '../util/job.js';
import { anchorsAt } from '../volume/opening/open.js';
import type { Volume } from '../volume/volume.js';
import type { WriterToken } from '../volume/writer-token.js';
import { descendsFrom, isShared, noteShared } from './link.js';
import { checkSameVolume, divergedError, type Pushed } from './push.js';
import { KEEP_NOTHING, Receiver } from './receiver.js';
import { anchorRemote, fetchHead, findHead, judgeHead, type RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';
import { openView } from './view.js';

export type Pulled = Omit<Pushed, 'healed' | 'freedBytes'>;

export interface PullOptions {
  readonly job: Job;
  /** True while a mount has changes that no head holds yet. */
  readonly isBusy?: () => boolean;
  /** Runs `move`, which switches the volume to the new head, and updates the mount to match. */
  readonly show?: (move: () => void) => Promise<void>;
}

/**
 * Fetches the rows that the remote's head needs and the store lacks. `fresh` means that the store has no head
 * yet.
 */
export async function fetchAll(
  store: Store,
  remote: Remote,
  theirs: RemoteHead,
  how: { job: Job; volume: Volume; fresh: boolean },
) {
  const { job, volume, fresh } = how;
  const base = fresh ? undefined : store.head.read();
  const keep = base ? idLimitsOf(volume.head) : KEEP_NOTHING;
  if (store.blockTags.keyId === 0 && theirs.tagKey !== 0)
    store.transact(0, () => store.blockTags.restart(theirs.tagKey));
  const tags = theirs.tagKey !== 0 && store.blockTags.keyId === theirs.tagKey;
  const blocks = volume.encryption.isReadable ? volume.files.blocks : undefined;
  const receiver = new Receiver({ store, remote, job, keep, tags, blocks });
  const total = theirs.head.nextBlock - keep.blocks;
  job.setProgress(() => `Fetching: ${percent(Math.min(total, receiver.done.blocks), total)}`);
  await receiver.prefetchRecords(keep.records, theirs.head.nextRecord);
  await receiver.fill(theirs.signed, base);
  if (receiver.done.lost > 0) {
    throw new DamageError(
      `${remote.url} has lost or altered ${receiver.done.lost} of its blocks and records; flexfs push --repair, from a sound copy, mends it`,
    );
  }
  return receiver.done;
}

/**
 * Prepares the store for the remote's rows. Local writes that were never saved may have used ids that the
 * other writer has assigned to different rows.
 */
function clearTheWay(volume: Volume, theirs: RemoteHead): void {
  const { store, head } = volume;
  volume.endRecord();
  store.flush();
  const [ours, next] = [idLimitsOf(head), idLimitsOf(theirs.head)];
  if (DATA_TABLES.some((table) => store[table].nextId > ours[table])) {
    store.dedup.dropFrom(ours);
    // A full store keeps these rows, since they may come from an interrupted pull. The pull checks each
    // against its hash before using it.
    if (store.mode.fetchesOnDemand) finish(store.sweeper().dropFrom(ours));
    store.source?.forget();
  }
  volume.forgetRecords();
  store.skipTo(next);
}

/** Throws unless the remote's head can be read, and agrees with the newest version that we have. */
async function checkDescent(volume: Volume, remote: Remote, theirs: RemoteHead): Promise<void> {
  const summary = unlessDamaged(() => volume.summary);
  const ours = summary ? [{ ...summary, path: remote.url, secretKey: '' }] : anchorsAt(volume.path);
  const anchors = [...ours, ...theirs.anchors];
  await (await openView(remote, {}, { ...theirs, anchors })).volume.close();
}

/**
 * Fast-forwards a volume that has no unpushed changes to the remote's head. A cache takes only the head, and
 * fetches rows on demand.
 */
export async function pull(token: WriterToken, remote: Remote, options: PullOptions): Promise<Pulled> {
  const { volume } = token;
  const { job, isBusy = () => false, show = (move) => Promise.resolve(move()) } = options;
  const { store } = volume;
  const { url } = remote;
  const theirs = await fetchHead(remote);
  const { head } = volume;
  judgeHead(url, theirs);
  checkSameVolume(store, head, url, theirs.head);
  const changed = !descendsFrom(store, head, url, theirs.head);
  const checkUnchanged = (): void => {
    if (volume.head !== head || !isShared(store.path, url, head)) throw divergedError(store, url);
    if (isBusy())
      throw new UnableError('files in the mount are being changed; pull when nothing writes to it');
  };
  let done = { rows: 0, bytes: 0 };
  if (changed) {
    checkUnchanged();
    await checkDescent(volume, remote, theirs);
    checkUnchanged();
    clearTheWay(volume, theirs);
    if (!store.mode.fetchesOnDemand)
      done = await fetchAll(store, remote, theirs, { job, volume, fresh: false });
    checkUnchanged();
    await show(() => token.follow(theirs.signed));
  }
  if (theirs.head.sequence === volume.head.sequence) {
    const { summary, head: now } = volume;
    await store.sync();
    await anchorRemote(url, summary);
    await noteShared(store.path, url, now, { isAppendOnly: remote.isAppendOnly });
  }
  const { version, root } = volume.summary;
  const versions = changed ? theirs.head.nextVersion - head.nextVersion : 0;
  return { version, root, versions, changed, rows: done.rows, bytes: done.bytes };
}

/** True if the remote has a head of the volume's owner that the store lacks. */
export async function hasMovedOn(remote: Remote, { store, head }: Volume): Promise<boolean> {
  const theirs = (await findHead(remote))?.head;
  const isOwners = theirs?.volumeId === head.volumeId && theirs.publicKey === head.publicKey;
  return isOwners && !descendsFrom(store, head, remote.url, theirs);
}
