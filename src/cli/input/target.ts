/** Finds the volume that a command is about, and the path inside it. */
import { existsSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, isAbsolute, join, normalize, relative, resolve } from 'node:path';
import type { Binary } from '../../encoding/bytes.js';
import { decodeName, encodeName } from '../../encoding/text.js';
import { NAME_MAX } from '../../format/names.js';
import { mountHolding, mountOfStore } from '../../mounts/mount-table.js';
import type { VolumeLocation } from '../../operations/frontend.js';
import { checkStoreFile } from '../../operations/store-files.js';
import { canonicalUrl, diskPathOf, diskUrlOf, isUrl } from '../../remote/urls.js';
import { readAnchor } from '../../trust/anchor.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { canonicalPath, contains, fileIdentity } from '../../util/system.js';
import { isWithin, splitPath, type Path } from '../../volume/tree.js';
import { expandHome } from './files.js';

export interface Target extends VolumeLocation {
  readonly path: Path;
  /**
   * The path as typed, read from the volume's top folder. Set only if it starts with the working directory's
   * path in the volume, which suggests that reading.
   */
  readonly fromRoot?: Path;
}

/**
 * Like `realpath`, but also for names that are not UTF-8, and for paths whose end is missing or in a dead
 * mount.
 */
function real(path: string): string {
  try {
    return decodeName(realpathSync.native(Buffer.from(encodeName(path), 'latin1'), 'latin1'));
  } catch {
    // A working directory that has been removed still has a name.
    if (path === '.') return process.env.PWD ?? '/';
    return path === '/' ? path : join(real(dirname(path)), basename(path));
  }
}

function inMount(path: string): Target | undefined {
  const mount = mountHolding(path);
  if (!mount) return undefined;
  const inside = join(mount.root, relative(mount.directory, path)).replace(/^\/|\/$/g, '');
  return { store: mount.source, device: mount.device, path: encodeName(inside) };
}

/** Finds the mount that holds a path. A final symlink is followed only if it lies outside every mount. */
function findInMount(path: string): Target | undefined {
  return inMount(join(real(dirname(path)), basename(path))) ?? inMount(real(path));
}

function isStore(path: string): boolean {
  try {
    checkStoreFile(path);
    return true;
  } catch {
    return false;
  }
}

/** Validates a path for SQLite or libfuse, which take text and not bytes, and makes it absolute. */
export function textPath(what: string, given: string): string {
  if (given === '') throw new UsageError(`the name of the ${what} is empty`);
  if (isUrl(given)) throw new UsageError(`a URL will not do here; the ${what} must be a local path`);
  const path = isAbsolute(given) ? resolve(given) : resolve(real('.'), given);
  if (/\p{Cs}/u.test(real(path))) throw new UsageError(`the path of the ${what} must be UTF-8: ${path}`);
  if (path !== path.trim())
    throw new UsageError(`the name of the ${what} must not end with a space: '${path}'`);
  return path;
}

/** Resolves the name of a remote, which is a URL or the path of a store, to its URL. */
export function remoteUrl(given: string): string {
  // A bare word or `host:path` is more likely a slip than the name of a new file.
  const isPath =
    !isUrl(given) && (existsSync(given) || (/\/|\.(flexfs|db)$/.test(given) && !/^[^/]*:/.test(given)));
  return isPath ? diskUrlOf(textPath('replica', expandHome(given))) : canonicalUrl(given);
}

/** Throws if a replica on a disk is the store itself, or lies in the store's own drive. */
export function checkReplicaPlace(url: string, store: string, directory?: string): void {
  const path = diskPathOf(url);
  if (!path) return;
  if (path === store || (existsSync(path) && fileIdentity(path) === fileIdentity(store)))
    throw new UsageError(`${path} is the store itself; name a file on another disk for the replica`);
  if (directory && contains(directory, path))
    throw new UsageError(`${path} is inside the drive that it would copy; name a file on another disk`);
}

/** As a check sees a target: a store that this machine last knew as a replica is that remote, and must hold all that was pushed. */
export function asReplica(target: Target): Target {
  if (target.url) return target;
  const [url, path] = [diskUrlOf(target.store), canonicalPath(target.store)];
  const pushed = readAnchor(url);
  const isReplica = pushed && !mountOfStore(path) && pushed.sequence > (readAnchor(path)?.sequence ?? -1);
  return isReplica ? { ...target, store: url, url } : target;
}

/**
 * Resolves a TARGET argument: a URL, a store, a mount or anything in one. The default is the mount that holds
 * the working directory.
 */
export function findTarget(given: string | undefined): Target {
  if (given && isUrl(given)) return { store: canonicalUrl(given), url: canonicalUrl(given), path: '' };
  const found = findInMount(given || '.');
  if (given === undefined) {
    if (found) return found;
    throw new UsageError(
      'this directory is not in a flexfs mount; go to one, or name a mount or store with -C',
    );
  }
  if (found && given !== '' && !isStore(given)) return found;
  const store = textPath('store', given);
  if (statSync(store, { throwIfNoEntry: false })?.isDirectory()) {
    throw new UnableError(`${store} is not a flexfs mount; name a mount or a store file`);
  }
  // A replica that is absent is left to its remote, which can tell an unplugged disk from a loss.
  if (!existsSync(store) && readAnchor(diskUrlOf(store)) && !readAnchor(canonicalPath(store)))
    return findTarget(diskUrlOf(store));
  checkStoreFile(store);
  return { store, path: '' };
}

/**
 * Resolves a PATH argument. Under `-C STORE` it starts at the volume's top folder, and under `-C DIR` at that
 * directory.
 */
export function findPath(given: string, chosen: string | undefined): Target {
  if (given === '') throw new UsageError('the path is empty');
  if (chosen === undefined) {
    if (isUrl(given)) return findTarget(given);
    const found = findInMount(given);
    const fromRoot = /^\/|(^|\/)\.\.?(\/|$)/.test(given)
      ? undefined
      : encodeName(normalize(given).replace(/\/$/, ''));
    if (found) {
      const here = inMount(real('.'))?.path;
      return { ...found, fromRoot: here && fromRoot && isWithin(fromRoot, here) ? fromRoot : undefined };
    }
    if (isStore(given)) return findTarget(given);
    throw new UnableError(
      `${given} is not in a flexfs mount; for a path in an unmounted store, add -C STORE`,
    );
  }
  const target = findTarget(chosen);
  const direct = isAbsolute(given) ? findInMount(given) : undefined;
  if (direct && direct.store === real(target.store)) return direct;
  const path = normalize(join('volume', isAbsolute(given) ? '' : target.path, encodeName(given)));
  if (!contains('volume', path.replace(/\/$/, ''))) throw new UsageError(`${given} lies outside the volume`);
  return { ...target, path: path.slice('volume/'.length).replace(/\/$/, '') };
}

export function isInVolume(target: Target | undefined, volume: Target): target is Target {
  const isSameMount = (target?.device ?? volume.device) === (volume.device ?? target?.device);
  return target !== undefined && isSameMount && canonicalPath(target.store) === canonicalPath(volume.store);
}

export function findPathsInOneVolume(given: readonly string[], chosen: string | undefined): Target[] {
  const targets = given.map((path) => findPath(path, chosen));
  if (!targets.every((each) => isInVolume(each, targets[0])))
    throw new UsageError('the paths must all be in one volume');
  return targets;
}

export function checkNewNames(what: string, path: Path): void {
  if (splitPath(path).some((name) => name.length > NAME_MAX))
    throw new UsageError(`${what} has a name of more than ${NAME_MAX} bytes`);
}

/** A path of this machine as bytes, made absolute and with its symlinks resolved as far as it exists. */
export function hostPath(what: string, given: string): Binary {
  if (given === '') throw new UsageError(`the name of the ${what} is empty`);
  return encodeName(real(isAbsolute(given) ? given : `${real('.')}/${given}`));
}

/** The folder in the volume that typed paths are relative to. Output shows paths relative to it too. */
export function workingFolder({ store, device }: Target, chosen: string | undefined): Path {
  const here = chosen === undefined ? inMount(real('.')) : findTarget(chosen);
  return here && real(here.store) === real(store) && (device ?? here.device) === here.device ? here.path : '';
}

/** Returns a TARGET that may be given as an argument or with -C. Throws if it was given both ways. */
export function chosenTarget(options: { target?: string; C?: string }): string | undefined {
  if (options.target !== undefined && options.C !== undefined) {
    throw new UsageError('name the volume once: as an argument, or with -C');
  }
  return options.target ?? options.C;
}

export function targetOf(options: { target?: string; C?: string }): Target {
  return findTarget(chosenTarget(options));
}
