import Sqlite from 'better-sqlite3';
import { ADDON_PATH, loadAddon } from '../../util/addon.js';
import { DamageError, NoSpaceError, UnableError, UsageError, codeOf, messageOf } from '../../util/errors.js';

export type Database = Sqlite.Database;
export type Statement<Parameters extends unknown[], Row = unknown> = Sqlite.Statement<Parameters, Row>;

// better-sqlite3 reads this once, when its addon loads. It allows `immutable=1` for a store on read-only
// media.
process.env.SQLITE_USE_URI = '1';

/** How long a connection waits for another's lock. */
export const BUSY_MS = 5000;

/**
 * SQLite accepts paths of up to 504 bytes, and the lock file's path is five bytes longer than the store's.
 */
const MAX_PATH_BYTES = 499;

/**
 * Refuses a path that is too long to take `room` more bytes, or that has a space at either end.
 * better-sqlite3 trims spaces, and would open a different file.
 */
export function checkStoreName(path: string, room = 0): void {
  if (path !== path.trim())
    throw new UsageError(`the name of the store must not end with a space: '${path}'`);
  if (Buffer.byteLength(path) > MAX_PATH_BYTES - room)
    throw new UsageError(`the path of the store can have ${MAX_PATH_BYTES - room} bytes at most: ${path}`);
}

let isExtended = false;

/**
 * Loads the addon as an extension of SQLite, if it is built. Connections that are opened afterwards gather
 * their writes to the WAL, and the addon's threads can read blocks.
 */
export function extendSqlite(): void {
  if (!isExtended && loadAddon()) new Sqlite(':memory:').loadExtension(ADDON_PATH).close();
  isExtended = true;
}

/**
 * Opens an existing database. `path` must be absolute or a `file:` URL, so that a user's file name is never
 * mistaken for a URL.
 */
export function connect(path: string, options: { readonly?: boolean; timeout?: number } = {}): Database {
  return new Sqlite(path, { timeout: BUSY_MS, ...options, fileMustExist: true });
}

/** Scratch space that stays in memory while it is small, and is gone when it is closed. */
export function temporaryDatabase(): Database {
  const db = new Sqlite('');
  db.pragma('journal_mode = MEMORY');
  return db;
}

/** True for an error of SQLite's or of ours that means damage. */
export function isDamage(error: unknown): boolean {
  return explain(error) instanceof DamageError;
}

/** Turns an error of SQLite's into one of ours, and passes any other through. */
export function explain(error: unknown): unknown {
  const code = codeOf(error);
  if (/^(SQLITE_(FULL|IOERR_SHMSIZE)|ENOSPC|EDQUOT|EFBIG)$/.test(code)) return new NoSpaceError();
  // SQLite does not report the errno of a failed write.
  if (code === 'SQLITE_IOERR_WRITE')
    return new UnableError(
      'cannot write to the store: disk I/O error; check the disk, its quota and its limit on file size',
    );
  // Our statements are fixed, so a plain SQLITE_ERROR means that a table or column has gone.
  if (/^SQLITE_(CORRUPT|NOTADB|CONSTRAINT|ERROR$|IOERR_(READ|CORRUPTFS))/.test(code)) {
    return new DamageError(`the store is damaged: ${messageOf(error)}`);
  }
  return code.startsWith('SQLITE_') ? new UnableError(`cannot use the store: ${messageOf(error)}`) : error;
}
