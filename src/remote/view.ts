import { Store } from '../store/store.js';
import type { IdCell } from '../store/tables/id-counter.js';
import type { Verdict } from '../trust/judge.js';
import { judgeVolume, unlockedKeys, type OpenOptions } from '../volume/opening/open.js';
import { Volume } from '../volume/volume.js';
import { RemoteRows } from './cache/remote-rows.js';
import { fetchHead, judgeHead, type RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';

/** A remote's head, opened as a read-only volume. Rows are fetched on demand, and kept only in memory. */
export interface RemoteView extends Verdict {
  readonly remote: Remote;
  readonly theirs: RemoteHead;
  readonly volume: Volume;
  readonly rows: RemoteRows;
}

/** Opens a view of the head `known`, or else of the remote's current head. The caller must close `volume`. With `recordIds`, the view can make heads of its own. */
export async function openView(
  remote: Remote,
  { judged = true, unlock, recordIds }: OpenOptions & { recordIds?: IdCell } = {},
  known?: RemoteHead,
): Promise<RemoteView> {
  const theirs = known ?? (await fetchHead(remote));
  if (judged) judgeHead(remote.url, theirs);
  const keys = await unlockedKeys(theirs.head, unlock);
  const { blockSize } = theirs.head;
  const store = await Store.inMemory(
    remote.url,
    (empty) => new RemoteRows(empty, remote, blockSize),
    recordIds,
  );
  const rows = store.source as RemoteRows;
  try {
    store.flush(theirs.signed);
    const volume = new Volume(store, theirs.head, { keys });
    await rows.gather(() => [
      volume.summary,
      volume.tip,
      theirs.anchors.map(({ version }) => volume.versions.has(version)),
    ]);
    return { remote, theirs, volume, rows, ...(judged ? judgeVolume(volume, theirs.anchors) : {}) };
  } catch (error) {
    await store.close();
    throw error;
  }
}
