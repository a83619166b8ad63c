/** Prepares a URL for mounting, by finding or creating its cache. */
import { mountOfStore } from '../../mounts/mount-table.js';
import { cachePath, createRemoteVolume, hasCache } from '../../remote/cache/cache-file.js';
import { clone } from '../../remote/clone.js';
import { lacksKey } from '../../remote/key-advice.js';
import type { Access } from '../../remote/remote.js';
import { readAnchor } from '../../trust/anchor.js';
import type { Frontend } from '../frontend.js';
import { noteFirstSight, prepareWriter, withRemote, withView } from './remotes.js';

/**
 * The path of the cache for a mount. A read-only mount takes the first reader's cache that no other mount
 * uses.
 */
export function cacheFor(url: string, directory: string, readOnly: boolean): string {
  if (!readOnly) return cachePath(url);
  for (let reader = 0; ; reader++) {
    const path = cachePath(url, reader);
    if ((mountOfStore(path)?.directory ?? directory) === directory) return path;
  }
}

/**
 * Makes sure that the cache exists, and for a writable mount creates the volume if the URL has none. Without
 * the owner's key, the mount becomes read-only. `refusal` is thrown in place of creating a volume.
 */
export async function prepareRemote(
  frontend: Frontend,
  access: Access,
  directory: string,
  { readOnly, refusal }: { readOnly: boolean; refusal?: Error },
) {
  const { url } = access;
  let created = false;
  if (!readOnly && !readAnchor(url)) {
    await withRemote(frontend, access, async (remote) => {
      created = !(await remote.state());
      if (created && refusal) throw refusal;
      if (created) await createRemoteVolume(remote, { notify: frontend.notify });
    });
  }
  if (!readOnly && (await prepareWriter(frontend, access)))
    return { store: cachePath(url), readOnly, created };
  if (!readOnly) frontend.notify(`${lacksKey(url)}. The mount is read-only`);
  const store = cacheFor(url, directory, true);
  if (!(await hasCache(url, store, frontend.notify))) {
    await withView(frontend, access, { unlock: frontend.unlock('needed') }, async (view) => {
      noteFirstSight(frontend, view);
      await clone(view, store, { partial: true });
    });
  }
  return { store, readOnly: true, created };
}
