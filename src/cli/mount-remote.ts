/** Gets a URL ready to be mounted: its cache exists when this is done. */
import { mountOfStore } from '../fuse/mount-table.js';
import { cachePath, createRemoteVolume, hasCache } from '../remote/cache/cache-file.js';
import { clone } from '../remote/clone.js';
import type { Access } from '../remote/remote.js';
import { readAnchor } from '../trust/anchor.js';
import { unlockWith } from './input/secrets.js';
import { notify } from './output/print.js';
import { lacksKey, noteFirstSight, prepareWriter, withRemote, withView } from './remotes.js';

export function cacheFor(url: string, directory: string, readOnly: boolean): string {
  if (!readOnly) return cachePath(url);
  for (let reader = 0; ; reader++) {
    const path = cachePath(url, reader);
    if ((mountOfStore(path)?.directory ?? directory) === directory) return path;
  }
}

/** Without the owner's key, a mount can only be read-only. */
export async function prepareRemote(access: Access, directory: string, readOnly: boolean) {
  const { url } = access;
  let created = false;
  if (!readOnly && !readAnchor(url)) {
    await withRemote(access, async (remote) => {
      if ((created = !(await remote.state()))) await createRemoteVolume(remote, { notify });
    });
  }
  if (!readOnly && (await prepareWriter(access))) return { store: cachePath(url), readOnly, created };
  if (!readOnly) notify(`${lacksKey(url)}. The mount is read-only`);
  const store = cacheFor(url, directory, true);
  if (!(await hasCache(url, store, notify))) {
    await withView(access, { unlock: unlockWith('needed') }, async (view) => {
      noteFirstSight(view);
      await clone(view, store, { partial: true });
    });
  }
  return { store, readOnly: true, created };
}
