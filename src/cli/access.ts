/** How commands reach a volume, mounted or not. */
import { mountOfStore } from '../fuse/mount-table.js';
import { applyInDaemon, settleDaemon, type DaemonState } from '../daemon/protocol.js';
import { DamageError, UnableError } from '../errors.js';
import { fileIdentity } from '../store/file.js';
import { StoreBusyError } from '../store/lock.js';
import { explain } from '../store/sqlite.js';
import { canonicalPath, openToRead, type OpenVolume } from '../volume/open.js';
import type { Operation, ResultOf } from '../volume/operations.js';
import { notify } from './output.js';
import type { Target } from './target.js';

export interface Reading extends OpenVolume {
  readonly daemon?: DaemonState;
}

export interface ReadOptions {
  /** Have the daemon sync first, because the root is about to be shown to the user. */
  readonly durable?: boolean;
  readonly judged?: boolean;
}

/** Reads through a connection of its own, so it sees the disk and not the daemon's caches, and stalls no mount. */
export async function readVolume<Result>(
  target: Target,
  read: (reading: Reading) => Result | Promise<Result>,
  { durable = false, judged = true }: ReadOptions = {},
): Promise<Result> {
  const path = canonicalPath(target.store);
  const daemon = await settleDaemon(path, durable);
  if (daemon && daemon.storeFile !== fileIdentity(path)) {
    throw new DamageError(
      `${path} was replaced or removed while mounted; copy your files out of ${daemon.directory}`,
    );
  }
  const opened = await openToRead(target.store, judged);
  const { volume } = opened;
  try {
    if (daemon && volume.head.sequence < daemon.sequence) {
      throw new DamageError(`${path} is an older copy than the one that is mounted on ${daemon.directory}`);
    }
    if (opened.notice) notify(opened.notice);
    volume.branch = daemon?.branch ?? volume.branch;
    return await read({ ...opened, daemon });
  } catch (error) {
    throw explain(error);
  } finally {
    await volume.store.close();
  }
}

export async function changeVolume<O extends Operation>(target: Target, operation: O): Promise<ResultOf<O>> {
  const path = canonicalPath(target.store);
  const result = await applyInDaemon(path, operation);
  if (result !== undefined) return result;
  const [{ OwnedVolume }, { UNMOUNTED, apply }] = await Promise.all([
    import('../volume/owned-volume.js'),
    import('../volume/operations.js'),
  ]);
  const owned = await OwnedVolume.open(target.store).catch((error: unknown) => {
    const mount = error instanceof StoreBusyError && mountOfStore(path);
    if (!mount) throw error;
    throw new UnableError(`${mount.directory} was mounted by another user, or with another XDG_STATE_HOME`);
  });
  try {
    owned.notices.forEach(notify);
    return await apply(owned.volume, UNMOUNTED, operation);
  } finally {
    await owned.close();
  }
}
