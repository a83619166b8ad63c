/**
 * How front ends change a volume: through its daemon if it is mounted, and otherwise in their own process.
 */
import { mountOfStore } from '../../mounts/mount-table.js';
import { lacksKey } from '../../remote/key-advice.js';
import { type Access } from '../../remote/remote.js';
import { withRepairAdvice } from '../../store/faults.js';
import { StoreBusyError } from '../../store/sqlite/lock.js';
import { UnableError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { assembleWriter } from '../assemble.js';
import type { Frontend, VolumeLocation } from '../frontend.js';
import type { Operation, ResultOf } from '../operations.js';
import { refuseStaleNumbers } from '../stale-numbers.js';
import { applyInDaemon, daemonProgress } from './protocol.js';
import { lastReadAt } from './read.js';

/** Operations that make no new head, and so need neither the passphrase nor the owner's key. */
const UNSIGNED = ['gc', 'pull', 'push'];

/**
 * Runs an operation in this process. If the store is a cache, it pulls before the operation and pushes after
 * it.
 */
async function applyUnmounted<O extends Operation>(
  frontend: Frontend,
  store: string,
  operation: O,
  given?: Access,
): Promise<ResultOf<O>> {
  const [{ contextOf }, { apply }, { withRoom }] = await Promise.all([
    import('../context.js'),
    import('../operations.js'),
    import('../room.js'),
  ]);
  const { name } = operation;
  const signs = !UNSIGNED.includes(name);
  const merges = operation.name === 'pull' && Boolean(operation.merges);
  const path = canonicalPath(store);
  const opened = await assembleWriter(store, {
    adopt: signs,
    unlock: frontend.unlock((signs && name !== 'prepareAudits') || merges ? 'needed' : 'optional'),
    warn: frontend.notify,
    accessOfCache: (url) => given ?? frontend.accessTo(url),
    workload: signs ? undefined : 'writing',
  }).catch((error: unknown) => {
    const mount = error instanceof StoreBusyError && mountOfStore(path);
    if (!mount) throw error;
    throw new UnableError(`${mount.directory} was mounted by another user, or with another XDG_STATE_HOME`);
  });
  try {
    opened.notices.forEach(frontend.notify);
    const context = contextOf(opened);
    const work = async () => {
      const access = name === 'pull' || name === 'push' ? undefined : opened.upstream?.access;
      if (access) await apply(context, { name: 'pull', access, merges: true });
      refuseStaleNumbers(context.volume, operation);
      const result = await withRoom(context.volume, operation, (each) => apply(context, each));
      if (access)
        await (await import('../push-or-merge.js')).pushOrMerge((each) => apply(context, each), access);
      return result;
    };
    return await frontend.withProgress(() => context.job.progress, work);
  } catch (error) {
    throw withRepairAdvice(error, path);
  } finally {
    await opened.close();
  }
}

/** Runs an operation in the store's daemon. Resolves to undefined if the store is not mounted. */
export function changeMounted<O extends Operation>(
  frontend: Frontend,
  store: string,
  operation: O,
  device?: string,
) {
  const path = canonicalPath(store);
  return frontend.withProgress(
    () => daemonProgress(path),
    () => applyInDaemon(path, operation, device),
  );
}

async function changeRemote<O extends Operation>(
  frontend: Frontend,
  url: string,
  operation: O,
): Promise<ResultOf<O>> {
  const [{ accessToUrl, prepareWriter }, { cachePath }] = await Promise.all([
    import('./remotes.js'),
    import('../../remote/cache/cache-file.js'),
  ]);
  const [access, store] = [await accessToUrl(frontend, url), cachePath(url)];
  const answer = await changeMounted(frontend, store, operation);
  if (answer) await changeMounted(frontend, store, { name: 'push', access, repair: false });
  else if (!(await prepareWriter(frontend, access))) throw new UnableError(lacksKey(url));
  return answer ? answer.result : applyUnmounted(frontend, store, operation, access);
}

export async function changeVolume<O extends Operation>(
  frontend: Frontend,
  { store, url, device }: VolumeLocation,
  given: O,
): Promise<ResultOf<O>> {
  if (url) return changeRemote(frontend, url, given);
  const operation = { ...given, readAt: lastReadAt.get(canonicalPath(store)) };
  lastReadAt.delete(canonicalPath(store));
  const answer = await changeMounted(frontend, store, operation, device);
  return answer ? answer.result : applyUnmounted(frontend, store, operation);
}
