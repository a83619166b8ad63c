/** How commands reach a volume, mounted or not. */
import { mountOfStore } from '../fuse/mount-table.js';
import type { Operation, ResultOf } from '../daemon/operations.js';
import { applyInDaemon, daemonProgress, settleDaemon, type DaemonState } from '../daemon/protocol.js';
import type { Hash } from '../encoding/bytes.js';
import { encodeName } from '../encoding/text.js';
import { DamageError, UnableError } from '../errors.js';
import type { VersionNumber } from '../format/kinds.js';
import { fileIdentity } from '../store/file.js';
import { StoreBusyError } from '../store/lock.js';
import { explain } from '../store/sqlite.js';
import { canonicalPath, openToRead, type OpenVolume } from '../volume/open.js';
import { Pace } from '../volume/pace.js';
import { selectVersion } from '../volume/select.js';
import { Progress, notify } from './output.js';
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

/** For audits: the anchor must vouch for the store, unless the user brings a root. */
export function readTrusted<Result>(
  target: Target,
  root: Hash | undefined,
  read: (reading: Reading) => Result,
): Promise<Result> {
  const vouchedFor = (reading: Reading) => {
    if (root || reading.anchor) return read(reading);
    throw new UnableError(
      'there is no anchor for this store, and so nothing to trust; give --root, or run flexfs trust',
    );
  };
  return readVolume(target, vouchedFor, { durable: !root, judged: !root });
}

/** Shows, on a terminal, what `describe` says while `work` runs. */
export async function withProgress<Result>(
  describe: () => string | Promise<string | undefined>,
  work: () => Promise<Result>,
): Promise<Result> {
  const progress = new Progress();
  const tick = async () => {
    const text = await describe();
    if (text) progress.update(() => text);
  };
  const timer = progress.enabled ? setInterval(() => void tick().catch(() => {}), 200) : undefined;
  try {
    return await work();
  } finally {
    clearInterval(timer);
    progress.end();
  }
}

async function applyUnmounted<O extends Operation>(target: Target, operation: O): Promise<ResultOf<O>> {
  const [{ OwnedVolume }, { FileSystem }, { apply }] = await Promise.all([
    import('../volume/owned-volume.js'),
    import('../fs/filesystem.js'),
    import('../daemon/operations.js'),
  ]);
  const owned = await OwnedVolume.open(target.store).catch((error: unknown) => {
    const mount = error instanceof StoreBusyError && mountOfStore(canonicalPath(target.store));
    if (!mount) throw error;
    throw new UnableError(`${mount.directory} was mounted by another user, or with another XDG_STATE_HOME`);
  });
  try {
    owned.notices.forEach(notify);
    const { volume } = owned;
    if (operation.name === 'gc') volume.store.checkpointInBackground();
    const context = {
      fs: new FileSystem(volume),
      pace: new Pace(volume.store),
      flushMappedPages: async () => {},
    };
    return await withProgress(
      () => context.pace.describe(),
      () => apply(context, operation),
    );
  } catch (error) {
    throw explain(error);
  } finally {
    await owned.close();
  }
}

export async function changeVolume<O extends Operation>(target: Target, operation: O): Promise<ResultOf<O>> {
  const path = canonicalPath(target.store);
  const answer = await withProgress(
    () => daemonProgress(path),
    () => applyInDaemon(path, operation),
  );
  return answer ? answer.result : applyUnmounted(target, operation);
}

/** Times are read here and not in the daemon, whose time zone may be another. */
export function versionNamed(target: Target, text: string): Promise<VersionNumber> {
  return readVolume(target, ({ volume }) => selectVersion(volume, encodeName(text)).number);
}
