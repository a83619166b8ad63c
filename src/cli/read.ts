/** How commands read a volume: mounted or not, here or remote. */
import { settleDaemon, type DaemonState } from '../daemon/protocol.js';
import type { Hash } from '../encoding/bytes.js';
import { DamageError, UnableError } from '../errors.js';
import type { VersionNumber } from '../format/kinds.js';
import { readLinks } from '../remote/link.js';
import type { Access, Remote } from '../remote/remote.js';
import { explain } from '../store/sqlite/connection.js';
import { canonicalPath, fileIdentity } from '../system.js';
import { openToRead, type OpenVolume } from '../volume/opening/open.js';
import type { Volume } from '../volume/volume.js';
import { accessTo, unlockWith, type KeyNeed } from './input/secrets.js';
import type { Target } from './input/target.js';
import { parseVersion } from './input/versions.js';
import { notify } from './output/print.js';

export interface Reading extends OpenVolume {
  readonly daemon?: DaemonState;
  /** Set if the store is a cache. */
  readonly access?: Access;
}

export interface ReadOptions {
  /** Have the daemon sync first, because the root is about to be shown to the user. */
  readonly durable?: boolean;
  readonly judged?: boolean;
  readonly key?: KeyNeed;
}

/** Reads through a connection of its own, so it sees the disk and not the daemon's caches, and stalls no mount. */
export async function readVolume<Result>(
  target: Target,
  read: (reading: Reading) => Result | Promise<Result>,
  { durable = false, judged = true, key = 'needed' }: ReadOptions = {},
): Promise<Result> {
  if (target.url) {
    const { accessToUrl, withView } = await import('./remotes.js');
    return withView(await accessToUrl(target.url), { judged, unlock: unlockWith(key) }, read);
  }
  const path = canonicalPath(target.store);
  const daemon = await settleDaemon(path, durable);
  if (daemon && daemon.storeFile !== fileIdentity(path)) {
    throw new DamageError(
      `${path} was replaced or removed while mounted; copy your files out of ${daemon.directory}`,
    );
  }
  let cache: { access: Access; remote: Remote } | undefined;
  const prepare = async ({ store, head }: Volume): Promise<void> => {
    const url = store.isPartial ? readLinks(path, head)?.url : undefined;
    if (!url) return;
    const [{ connect }, { Fetching }] = await Promise.all([
      import('../remote/connect.js'),
      import('../remote/cache/fetching.js'),
    ]);
    const access = await accessTo(url, daemon?.access);
    cache = { access, remote: await connect(access) };
    cache.remote.warn = notify;
    new Fetching(store, cache.remote, head.blockSize);
  };
  const opened = await openToRead(target.store, {
    judged,
    unlock: unlockWith(key, daemon?.secrets),
    prepare,
  });
  const { volume } = opened;
  try {
    if (daemon && volume.head.sequence < daemon.sequence) {
      throw new DamageError(`${path} is an older copy than the one that is mounted on ${daemon.directory}`);
    }
    if (opened.notice) notify(opened.notice);
    volume.branch = daemon?.branch ?? volume.branch;
    return await read({ ...opened, daemon, access: cache?.access });
  } catch (error) {
    throw explain(error);
  } finally {
    cache?.remote.close();
    await volume.store.close();
  }
}

export function nothingToTrust(what: string): UnableError {
  return new UnableError(
    `there is no anchor for ${what}, and so nothing to trust; give --root, or run flexfs trust`,
  );
}

/** For audits: the anchor must vouch for the store, unless the user brings a root. */
export function readTrusted<Result>(
  target: Target,
  { root, key }: { root: Hash | undefined; key: KeyNeed },
  read: (reading: Reading) => Result | Promise<Result>,
): Promise<Result> {
  const vouchedFor = (reading: Reading) => {
    if (root || reading.anchor) return read(reading);
    throw nothingToTrust(target.url ?? 'this store');
  };
  return readVolume(target, vouchedFor, { durable: !root, judged: !root, key });
}

/** Times are read here and not in the daemon, whose time zone may be another. */
export function versionNamed(target: Target, text: string): Promise<VersionNumber> {
  return readVolume(target, ({ volume }) => parseVersion(volume, text).version.number);
}
