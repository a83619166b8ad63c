/** The store as a file: creating it, moving it and connecting to it. */
import { randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { sha256Hex } from '../../encoding/sha256.js';
import { shellWords } from '../../encoding/shell.js';
import { sharedFilesystemOf } from '../../mounts/disk.js';
import { UnableError, codeOf } from '../../util/errors.js';
import { isStateFile } from '../../util/state-directory.js';
import { canonicalPath, isAccessible, syncPath } from '../../util/system.js';
import { checkStoreName, connect, type Database } from './connection.js';
import { APPLICATION_ID, PAGE_SIZE, migrate } from './schema.js';
import { SIDE_FILE_BYTES, isDiskFull } from './spare.js';

/** The bytes of path to leave for the temporary name that a store has while it is being created. */
const TEMPORARY_NAME_BYTES = 49;

export const EMPTY_INTENT_LOG_BYTES = 120;

/** Where a mount keeps the saves that are not in its store yet. */
export function intentLogPath(path: string): string {
  return `${path}-intents`;
}

/** Where a repair keeps the store that is to replace the one at `path`, while it builds that and once it is complete. */
export function repairPath(path: string, stage: 'building' | 'complete'): string {
  return join(dirname(path), `.flexfs-${stage}-${sha256Hex(basename(path)).slice(0, 16)}`);
}

export function hasIntents(path: string): boolean {
  return (fs.lstatSync(intentLogPath(path), { throwIfNoEntry: false })?.size ?? 0) > EMPTY_INTENT_LOG_BYTES;
}

export function hasWalData(path: string): boolean {
  return Boolean(fs.statSync(`${path}-wal`, { throwIfNoEntry: false })?.size);
}

export function walNotice(path: string): string {
  return `the newest saves are in ${path}-wal, so the store file alone is not whole; keep the two together until the next mount`;
}

/**
 * Refuses a store on a network filesystem. SQLite's connections coordinate their use of the WAL through shared memory, which two
 * machines do not have. Even one reader on another machine could then corrupt the store.
 */
export function refuseSharedDisk(path: string): void {
  const name = sharedFilesystemOf(dirname(path));
  if (!name) return;
  const advice = isStateFile(path)
    ? `move ${dirname(path)} to a local disk, and set XDG_STATE_HOME to the folder that then holds it`
    : 'move it, with the files that begin with its name, to a local disk. To keep a replica on that server, run flexfs serve there';
  throw new UnableError(
    `${path} is on ${name}, where SQLite cannot keep two machines from ruining a store; ${advice}`,
  );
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
  const shared = sharedFilesystemOf(path);
  if (shared || (!isWritable(dirname(path)) && !fs.existsSync(`${path}-shm`))) {
    if (!hasWalData(path)) return connectImmutable(path);
    throw new UnableError(
      `${path}-wal holds saves, which cannot be read ${shared ? `on ${shared}` : 'in a read-only folder'}; copy it and the store to another`,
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
  if (fs.existsSync(repairPath(path, 'complete')))
    throw new UnableError(`a repair of ${path} was interrupted; run flexfs repair ${shellWords([path])}`);
  const left = hasWalData(path) ? `${path}-wal` : hasIntents(path) && intentLogPath(path);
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

/** Creates a store with empty tables, and returns a connection to it. */
export function createEmptyStore(path: string): Database {
  fs.closeSync(fs.openSync(path, 'wx', 0o600));
  const db = connect(path);
  try {
    db.pragma(`page_size = ${PAGE_SIZE}`);
    db.pragma('auto_vacuum = INCREMENTAL');
    db.pragma(`application_id = ${APPLICATION_ID}`);
    migrate(db);
    return db;
  } catch (error) {
    db.close();
    throw error;
  }
}

/** Builds a store under a temporary name and then links it into place, so `path` is never half a store. */
export async function createStoreFile(
  path: string,
  fill: (temporary: string) => Promise<void>,
): Promise<void> {
  checkFreePath(path);
  fs.mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  refuseSharedDisk(path);
  const temporary = `${dirname(path)}/.flexfs-new-${randomUUID()}`;
  try {
    createEmptyStore(temporary).close();
    await fill(temporary);
    moveStoreFile(temporary, path);
  } finally {
    fs.rmSync(temporary, { force: true });
  }
}
