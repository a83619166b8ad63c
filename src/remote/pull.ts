import { DamageError, UnableError, unlessDamaged } from '../errors.js';
import { DATA_TABLES, dropHintsFrom, dropRowsFrom, marksOf } from '../store/rows.js';
import type { Store } from '../store/store.js';
import { anchorsAt } from '../volume/opening/open.js';
import { percent, type Pace } from '../volume/pace.js';
import type { Volume } from '../volume/volume.js';
import { isShared, noteShared } from './link.js';
import { checkSameVolume, divergedError, type Pushed } from './push.js';
import { KEEP_NOTHING, Receiver } from './receiver.js';
import { anchorRemote, fetchHead, judgeHead, type RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';
import { openView } from './view.js';

export type Pulled = Omit<Pushed, 'healed' | 'freedBytes'>;

export interface PullOptions {
  readonly pace: Pace;
  /** True while a mount has changes that no head holds yet. */
  readonly isBusy?: () => boolean;
  /** Runs the step that moves the head, and has a mount follow. */
  readonly show?: (move: () => void) => Promise<void>;
}

/** Fetches what the remote's head needs beyond the store's. Without `volume`, the store has no head yet. */
export async function fetchAll(
  store: Store,
  remote: Remote,
  theirs: RemoteHead,
  how: { pace: Pace; volume: Volume; fresh: boolean },
) {
  const { pace, volume, fresh } = how;
  const base = fresh ? undefined : store.readHead();
  const keep = base ? marksOf(volume.head) : KEEP_NOTHING;
  if (store.tags.keyId === 0 && theirs.tagKey !== 0)
    store.transact(0, () => store.tags.restart(theirs.tagKey));
  const tags = theirs.tagKey !== 0 && store.tags.keyId === theirs.tagKey;
  const blocks = volume.isLocked ? undefined : volume.files.blocks;
  const receiver = new Receiver({ store, remote, pace, keep, tags, blocks });
  const total = theirs.head.nextBlock - keep.blocks;
  pace.describe = () => `Fetching: ${percent(Math.min(total, receiver.done.blocks), total)}`;
  await receiver.prefetchRecords(keep.records, theirs.head.nextRecord);
  await receiver.fill(theirs.signed, base);
  store.flushHints();
  if (receiver.done.lost > 0) {
    throw new DamageError(
      `${remote.url} has lost or altered ${receiver.done.lost} of its blocks and records; flexfs push --repair, from a sound copy, mends it`,
    );
  }
  return receiver.done;
}

/** Rows of writes that were never saved have ids that the other writer has given to other things. */
function clearTheWay({ store, head, nodes }: Volume, theirs: RemoteHead): void {
  nodes.endRecord();
  store.flush();
  const [ours, next] = [marksOf(head), marksOf(theirs.head)];
  if (DATA_TABLES.some((table) => store[table].nextId > ours[table])) {
    dropHintsFrom(store, ours);
    // A whole store keeps them, for they may be from a pull that was cut short. The pull checks each before it uses it.
    if (store.isPartial) dropRowsFrom(store, ours);
    store.beyond?.forget();
  }
  nodes.forgetRecords();
  store.skipTo(next);
}

/** Throws unless the remote's head can be read, and agrees with the newest version that we have. */
async function checkDescent(volume: Volume, remote: Remote, theirs: RemoteHead): Promise<void> {
  const mark = unlessDamaged(() => volume.mark);
  const ours = mark ? [{ ...mark, path: remote.url, secretKey: '' }] : anchorsAt(volume.store.path);
  const anchors = [...ours, ...theirs.anchors];
  await (await openView(remote, {}, { ...theirs, anchors })).volume.store.close();
}

/** Moves a volume that has nothing of its own on to a remote's head. A cache takes only the head. */
export async function pull(volume: Volume, remote: Remote, options: PullOptions): Promise<Pulled> {
  const { pace, isBusy = () => false, show = (move) => Promise.resolve(move()) } = options;
  const { store } = volume;
  const { url } = remote;
  const theirs = await fetchHead(remote);
  const { head } = volume;
  judgeHead(url, theirs);
  checkSameVolume(store, head, url, theirs.head);
  const changed = !store.lineage.leadsTo(theirs.head, head);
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
    if (!store.isPartial) done = await fetchAll(store, remote, theirs, { pace, volume, fresh: false });
    checkUnchanged();
    await show(() => volume.follow(theirs.signed));
  }
  if (theirs.head.sequence === volume.head.sequence) {
    const { mark, head: now } = volume;
    await store.sync();
    await anchorRemote(url, mark);
    await noteShared(store.path, url, now);
  }
  const { version, root } = volume.mark;
  const versions = changed ? theirs.head.nextVersion - head.nextVersion : 0;
  return { version, root, versions, changed, rows: done.rows, bytes: done.bytes };
}
