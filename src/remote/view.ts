import { marksOf } from '../store/rows.js';
import { Store } from '../store/store.js';
import type { Verdict } from '../trust/judge.js';
import { judgeVolume, unlockedKeys, type OpenOptions } from '../volume/opening/open.js';
import { Volume } from '../volume/volume.js';
import { Fetching } from './cache/fetching.js';
import { fetchHead, judgeHead, type RemoteHead } from './remote-head.js';
import type { Remote } from './remote.js';

/** A remote's head as a volume that can be read. Its rows are fetched as they are needed, and kept in memory only. */
export interface View extends Verdict {
  readonly remote: Remote;
  readonly theirs: RemoteHead;
  readonly volume: Volume;
  readonly fetching: Fetching;
}

/** The caller closes `volume.store`. */
export async function openView(
  remote: Remote,
  { judged = true, unlock }: OpenOptions = {},
  known?: RemoteHead,
): Promise<View> {
  const theirs = known ?? (await fetchHead(remote));
  if (judged) judgeHead(remote.url, theirs);
  const keys = await unlockedKeys(theirs.head, unlock);
  const store = Store.inMemory(remote.url, marksOf(theirs.head));
  try {
    store.flush(theirs.signed);
    const fetching = new Fetching(store, remote, theirs.head.blockSize);
    const volume = new Volume(store, theirs.head, keys);
    await fetching.gather(() => [
      volume.mark,
      volume.tip,
      theirs.anchors.map(({ version }) => volume.versions.has(version)),
    ]);
    return { remote, theirs, volume, fetching, ...(judged ? judgeVolume(volume, theirs.anchors) : {}) };
  } catch (error) {
    await store.close();
    throw error;
  }
}
