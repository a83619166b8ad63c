/** How front ends read a volume, whether it is mounted or not, local or remote. */
import type { Hash } from '../../encoding/bytes.js';
import type { Access } from '../../remote/remote.js';
import { withRepairAdvice } from '../../store/faults.js';
import { DamageError, UnableError } from '../../util/errors.js';
import { canonicalPath, fileIdentity } from '../../util/system.js';
import type { OpenVolume } from '../../volume/opening/open.js';
import { assembleSnapshot } from '../assemble.js';
import type { Frontend, KeyNeed, VolumeLocation } from '../frontend.js';
import { accessIn, flushDaemon, type DaemonState } from './protocol.js';

export interface Reading extends OpenVolume {
  readonly daemon?: DaemonState;
  /** Set if the store is a cache. */
  readonly access?: Access;
}

export interface ReadOptions {
  /** Have the daemon sync first, because the root is about to be shown to the user. */
  readonly durable?: boolean;
  /** Make no version of the changes that are pending. */
  readonly isPassive?: boolean;
  /** True if the command is about to remove data, so that pending changes are committed even on a full disk. */
  readonly deletes?: boolean;
  readonly judged?: boolean;
  readonly key?: KeyNeed;
  readonly workload?: 'reading';
  /** True if the command reports the damage that the store works around, so that no notice is needed. */
  readonly reportsDamage?: boolean;
}

/** For each store that this process has read since it last changed it, the head's count of renumberings then. */
export const lastReadAt = new Map<string, number>();

/**
 * Flushes the daemon, if any, and calls `read` with a snapshot of the volume. The snapshot has its own SQLite
 * connection, so it sees the disk and not the daemon's caches, and does not stall the mount.
 */
export async function readVolume<Result>(
  frontend: Frontend,
  target: VolumeLocation,
  read: (reading: Reading) => Result | Promise<Result>,
  {
    durable = false,
    isPassive,
    deletes,
    judged = true,
    key = 'needed',
    workload,
    reportsDamage,
  }: ReadOptions = {},
): Promise<Result> {
  if (target.url) {
    const { withView } = await import('./remotes.js');
    return withView(frontend, target.url, { judged, unlock: frontend.unlock(key) }, (view) => {
      if (view.notice) frontend.notify(view.notice);
      return read(view);
    });
  }
  const path = canonicalPath(target.store);
  const daemon = await flushDaemon(path, durable, { isPassive, deletes, device: target.device });
  if (daemon && daemon.storeFile !== fileIdentity(path)) {
    throw new DamageError(
      `${path} was replaced or removed while mounted; copy your files out of ${daemon.directory}`,
    );
  }
  const opened = await assembleSnapshot(target.store, {
    judged,
    unlock: frontend.unlock(key, daemon?.secrets),
    warn: frontend.notify,
    workload,
    reportsDamage,
    isMounted: daemon !== undefined,
    accessOfCache: (url) => frontend.accessTo(url, accessIn(daemon, url)),
  });
  const { volume } = opened;
  try {
    if (daemon && volume.head.sequence < daemon.sequence) {
      throw new DamageError(`${path} is an older copy than the one that is mounted on ${daemon.directory}`);
    }
    opened.notices.forEach(frontend.notify);
    if (daemon?.isStuck)
      frontend.notify(
        `the newest saves in ${daemon.directory} cannot be committed, and are left out here; flexfs status names the log that says why`,
      );
    if (daemon) volume.useBranch(daemon.branch);
    lastReadAt.set(path, volume.head.renumberings ?? 0);
    return await read({ ...opened, daemon, access: opened.upstream?.access });
  } catch (error) {
    throw withRepairAdvice(error, path);
  } finally {
    await opened.close();
  }
}

export function nothingToTrust(what: string): UnableError {
  return new UnableError(
    `there is no anchor for ${what}, and so nothing to trust; give --root, or run flexfs trust`,
  );
}

/**
 * `readVolume` for audits: the store must have an anchor that accepts it, unless the user gives a trusted
 * root.
 */
export function readTrusted<Result>(
  frontend: Frontend,
  target: VolumeLocation,
  { root, ...options }: { root: Hash | undefined } & Pick<ReadOptions, 'key' | 'workload' | 'reportsDamage'>,
  read: (reading: Reading) => Result | Promise<Result>,
): Promise<Result> {
  const vouchedFor = (reading: Reading) => {
    if (root || reading.anchor) return read(reading);
    throw nothingToTrust(target.url ?? 'this store');
  };
  return readVolume(frontend, target, vouchedFor, { durable: !root, judged: !root, ...options });
}
