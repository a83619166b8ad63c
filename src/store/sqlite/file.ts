/** The store as a file: telling it from other files, creating it and connecting to it. */
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';
import { UnableError, codeOf, unless } from '../../util/errors.js';
import { canonicalPath, isAccessible, syncPath } from '../../util/system.js';
import { checkStoreName, connect, type Database } from './connection.js';
import { APPLICATION_ID, PAGE_SIZE, migrate, refuseNewerFormat } from './schema.js';
import { SIDE_FILE_BYTES, isDiskFull } from './spare.js';

const HEADER_BYTES = 100;

/** The bytes of path to leave for the temporary name that a store has while it is being created. */
const TEMPORARY_NAME_BYTES = 49;

/** The descriptors that this process has open on a file, in any of its threads. */
function descriptorsOf(path: string): number[] {
  const real = fs.realpathSync(path);
  const leadsThere = (fd: string) =>
    unless(
      () => true,
      () => fs.readlinkSync(`/proc/self/fd/${fd}`),
    ) === real;
  return (
    unless(
      () => true,
      () => fs.readdirSync('/proc/self/fd'),
    ) ?? []
  )
    .filter(leadsThere)
    .map(Number);
}

/**
 * Reads a file's SQLite header. Closing any descriptor of a file drops the process's POSIX locks on it, so
 * this reads through a descriptor that is already open, if there is one.
 */
function readHeader(path: string): Buffer {
  const header = Buffer.alloc(HEADER_BYTES);
  const readFrom = (fd: number) => fs.readSync(fd, header, 0, HEADER_BYTES, 0);
  const isUnusable = (error: unknown) => codeOf(error) === 'EBADF';
  if (descriptorsOf(path).some((fd) => unless(isUnusable, () => readFrom(fd)))) return header;
  const fd = fs.openSync(path, 'r');
  try {
    readFrom(fd);
  } finally {
    fs.closeSync(fd);
  }
  return header;
}

/** Checks the header without SQLite, which would leave files beside a database that is not ours. */
export function checkStoreFile(path: string): void {
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (!stats) throw new UnableError(`there is no store at ${path}; create one with flexfs init`);
  const header = stats.isFile() ? readHeader(path) : Buffer.alloc(HEADER_BYTES);
  if (
    header.toString('latin1', 0, 16) !== 'SQLite format 3\0' ||
    header.readUInt32BE(68) !== APPLICATION_ID
  ) {
    const kind = stats.isDirectory() ? ' (it is a directory)' : stats.size === 0 ? ' (it is empty)' : '';
    throw new UnableError(
      `${path} is not a flexfs store${kind}; name a store, or a path that does not exist yet`,
    );
  }
  refuseNewerFormat(path, header.readUInt32BE(60));
}

export const EMPTY_INTENT_LOG_BYTES = 120;

/** Where a mount keeps the saves that are not in its store yet. */
export function intentLogPath(path: string): string {
  return `${path}-intents`;
}

export function hasWalData(path: string): boolean {
  return Boolean(fs.statSync(`${path}-wal`, { throwIfNoEntry: false })?.size);
}

export function walNotice(path: string): string {
  return `the newest saves are in ${path}-wal, so the store file alone is not whole; keep the two together until the next mount`;
}

export function connectToWrite(path: string): Database {
  fs.accessSync(path, fs.constants.W_OK);
  return connect(path);
}

/**
 * Connects without locks or side files, for a store that has no WAL and beside which nothing can be written.
 */
function connectImmutable(path: string): Database {
  try {
    return connect(`${pathToFileURL(path).href}?immutable=1`, { readonly: true });
  } catch (error) {
    if (codeOf(error) !== 'SQLITE_CANTOPEN' && !(error instanceof TypeError)) throw error;
    throw new UnableError(`nothing can be written beside ${path}; to read it, set SQLITE_USE_URI=1`);
  }
}

export function connectToRead(path: string): Database {
  const isWritable = (each: string) => isAccessible(each, fs.constants.W_OK);
  if (!isWritable(dirname(path)) && !fs.existsSync(`${path}-shm`)) {
    if (!hasWalData(path)) return connectImmutable(path);
    throw new UnableError(
      `${path}-wal holds saves, which cannot be read in a read-only folder; copy it and the store to another`,
    );
  }
  if (fs.existsSync(`${path}-wal`)) return connect(path, { readonly: true });
  if (![path, dirname(path)].every(isWritable) || isDiskFull(path, SIDE_FILE_BYTES))
    return connectImmutable(path);
  // Only a connection that could write removes the -wal and -shm files that opening makes.
  const db = connect(path);
  db.pragma('query_only = 1');
  return db;
}

export class StoreExistsError extends UnableError {
  constructor(path: string) {
    super(`${path} already exists; name a new file for the store`);
  }
}

export function checkFreePath(path: string): void {
  checkStoreName(canonicalPath(path), TEMPORARY_NAME_BYTES);
  if (fs.lstatSync(path, { throwIfNoEntry: false })) throw new StoreExistsError(path);
  const log = intentLogPath(path);
  const hasIntents = (fs.lstatSync(log, { throwIfNoEntry: false })?.size ?? 0) > EMPTY_INTENT_LOG_BYTES;
  const left = hasWalData(path) ? `${path}-wal` : hasIntents && log;
  if (left)
    throw new UnableError(
      `${left} holds saves of a store that was here; move it to that store, or remove it`,
    );
}

/** Renames a store that nothing has open, and never over another file. */
export function moveStoreFile(from: string, to: string): void {
  checkFreePath(to);
  if (hasWalData(from)) {
    throw new UnableError(
      `${from} is in use, or was not unmounted cleanly; mount and unmount it, and try again`,
    );
  }
  try {
    fs.linkSync(from, to);
  } catch (error) {
    if (codeOf(error) === 'EEXIST' || fs.existsSync(to)) throw new StoreExistsError(to);
    fs.renameSync(from, to); // FAT and some network filesystems have no hard links.
  }
  for (const end of ['', '-spare']) fs.rmSync(from + end, { force: true });
  syncPath(dirname(to));
}

/** Removes an unfinished store, with the files that SQLite keeps beside it. */
export function removeStoreFile(path: string): void {
  for (const end of ['-wal', '-shm', '']) fs.rmSync(path + end, { force: true });
}

/** Builds a store under a temporary name and then links it into place, so `path` is never half a store. */
export async function createStoreFile(
  path: string,
  fill: (temporary: string) => Promise<void>,
): Promise<void> {
  checkFreePath(path);
  fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  const temporary = `${dirname(path)}/.flexfs-new-${randomUUID()}`;
  fs.closeSync(fs.openSync(temporary, 'wx', 0o600));
  try {
    const db = connect(temporary);
    try {
      db.pragma(`page_size = ${PAGE_SIZE}`);
      db.pragma('auto_vacuum = INCREMENTAL');
      db.pragma(`application_id = ${APPLICATION_ID}`);
      migrate(db);
    } finally {
      db.close();
    }
    await fill(temporary);
    moveStoreFile(temporary, path);
  } finally {
    fs.rmSync(temporary, { force: true });
  }
}
