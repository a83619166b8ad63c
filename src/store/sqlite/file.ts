/** The store as a file: telling it from other files, creating it and connecting to it. */
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { dirname } from 'node:path';
import { pathToFileURL } from 'node:url';
import { UnableError, codeOf } from '../../errors.js';
import { fileIdentity, isAccessible, syncPath } from '../../system.js';
import { connect, type Database } from './connection.js';
import { APPLICATION_ID, PAGE_SIZE, migrate, refuseNewerFormat } from './schema.js';
import { SIDE_FILE_BYTES, isDiskFull } from './spare.js';

/** Closing any descriptor of a file drops the process's POSIX locks on it, so these are never peeked at. */
const connections = new Set<{ file: string; db: Database }>();

function isConnected(path: string): boolean {
  for (const entry of connections) if (!entry.db.open) connections.delete(entry);
  const file = fileIdentity(path);
  return [...connections].some((entry) => entry.file === file);
}

/** Checks the header without SQLite, which would leave files beside a database that is not ours. */
export function checkStoreFile(path: string): void {
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (!stats) throw new UnableError(`there is no store at ${path}; create one with flexfs init`);
  if (isConnected(path)) return;
  const header = Buffer.alloc(100);
  if (stats.isFile()) {
    const fd = fs.openSync(path, 'r');
    try {
      fs.readSync(fd, header);
    } finally {
      fs.closeSync(fd);
    }
  }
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

export function connectToWrite(path: string): Database {
  fs.accessSync(path, fs.constants.W_OK);
  const db = connect(path);
  connections.add({ file: fileIdentity(path), db });
  return db;
}

export function connectToRead(path: string): Database {
  let db: Database;
  if (fs.existsSync(`${path}-wal`)) {
    db = connect(path, { readonly: true });
  } else if (
    [path, dirname(path)].every((each) => isAccessible(each, fs.constants.W_OK)) &&
    !isDiskFull(path, SIDE_FILE_BYTES)
  ) {
    // Only a connection that could write removes the -wal and -shm files that opening makes.
    db = connect(path);
    db.pragma('query_only = 1');
  } else {
    db = connect(`${pathToFileURL(path).href}?immutable=1`, { readonly: true });
  }
  connections.add({ file: fileIdentity(path), db });
  return db;
}

export class StoreExistsError extends UnableError {
  constructor(path: string) {
    super(`${path} already exists; name a new file for the store`);
  }
}

export function checkFreePath(path: string): void {
  if (fs.lstatSync(path, { throwIfNoEntry: false })) throw new StoreExistsError(path);
  if (fs.statSync(`${path}-wal`, { throwIfNoEntry: false })?.size) {
    throw new UnableError(
      `${path}-wal holds saves of a store that was here; move it to that store, or remove it`,
    );
  }
}

/** Renames a store that nothing has open, and never over another file. */
export function moveStoreFile(from: string, to: string): void {
  checkFreePath(to);
  if (fs.statSync(`${from}-wal`, { throwIfNoEntry: false })?.size) {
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
