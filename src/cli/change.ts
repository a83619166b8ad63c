/** How commands change a volume: through its daemon if it is mounted, and else by the same code here. */
import type { Operation, ResultOf } from '../daemon/operations.js';
import { applyInDaemon, daemonProgress } from '../daemon/protocol.js';
import { UnableError } from '../errors.js';
import { mountOfStore } from '../fuse/mount-table.js';
import { readLinks } from '../remote/link.js';
import type { Access } from '../remote/remote.js';
import { explain } from '../store/sqlite/connection.js';
import { StoreBusyError } from '../store/sqlite/lock.js';
import { canonicalPath } from '../system.js';
import { Pace } from '../volume/pace.js';
import { accessTo, unlockWith } from './input/secrets.js';
import type { Target } from './input/target.js';
import { notify } from './output/print.js';
import { withProgress } from './output/progress.js';

/** These sign no head, so they need neither the passphrase nor the owner's key. */
const UNSIGNED = ['gc', 'pull', 'push'];

/** A cache is brought up to date before the change, and pushed after it. */
async function applyUnmounted<O extends Operation>(
  store: string,
  operation: O,
  given?: Access,
): Promise<ResultOf<O>> {
  const [{ openToChange }, { FileSystem }, { apply }] = await Promise.all([
    import('../daemon/opening.js'),
    import('../fs/filesystem.js'),
    import('../daemon/operations.js'),
  ]);
  const { name } = operation;
  const signs = !UNSIGNED.includes(name);
  const path = canonicalPath(store);
  const opened = await openToChange(store, {
    adopt: signs,
    unlock: unlockWith(signs && name !== 'makeTags' ? 'needed' : 'optional'),
    accessOfCache: () => given ?? accessTo(readLinks(path)?.url ?? path),
  }).catch((error: unknown) => {
    const mount = error instanceof StoreBusyError && mountOfStore(path);
    if (!mount) throw error;
    throw new UnableError(`${mount.directory} was mounted by another user, or with another XDG_STATE_HOME`);
  });
  try {
    opened.notices.forEach(notify);
    const { volume, tether } = opened;
    volume.store.warn = notify;
    if (!signs) volume.store.checkpointInBackground();
    const context = {
      fs: new FileSystem(volume),
      pace: new Pace(volume.store),
      tether,
      flushMappedPages: async () => {},
    };
    const work = async () => {
      const access = name === 'pull' || name === 'push' ? undefined : tether?.access;
      if (access) await apply(context, { name: 'pull', access });
      const result = await apply(context, operation);
      if (access) await apply(context, { name: 'push', access, repair: false });
      return result;
    };
    return await withProgress(() => context.pace.describe(), work);
  } catch (error) {
    throw explain(error);
  } finally {
    await opened.close();
  }
}

/** Resolves to nothing if the store is not mounted. */
export function changeMounted<O extends Operation>(store: string, operation: O) {
  const path = canonicalPath(store);
  return withProgress(
    () => daemonProgress(path),
    () => applyInDaemon(path, operation),
  );
}

async function changeRemote<O extends Operation>(url: string, operation: O): Promise<ResultOf<O>> {
  const [{ accessToUrl, lacksKey, prepareWriter }, { cachePath }] = await Promise.all([
    import('./remotes.js'),
    import('../remote/cache/cache-file.js'),
  ]);
  const [access, store] = [await accessToUrl(url), cachePath(url)];
  const answer = await changeMounted(store, operation);
  if (answer) await changeMounted(store, { name: 'push', access, repair: false });
  else if (!(await prepareWriter(access))) throw new UnableError(lacksKey(url));
  return answer ? answer.result : applyUnmounted(store, operation, access);
}

export async function changeVolume<O extends Operation>(
  { store, url }: Target,
  operation: O,
): Promise<ResultOf<O>> {
  if (url) return changeRemote(url, operation);
  const answer = await changeMounted(store, operation);
  return answer ? answer.result : applyUnmounted(store, operation);
}
