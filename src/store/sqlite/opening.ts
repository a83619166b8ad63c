/** The two ways to connect to a store: as its one writer, or to a snapshot. */
import { realpathSync } from 'node:fs';
import { checkStoreName, explain, type Database } from './connection.js';
import { checkStoreFile, connectToRead, connectToWrite } from './file.js';
import { HeldFile } from './held-file.js';
import { WriterLock } from './lock.js';
import { formatOf, migrate, refuseForeignSchema, refuseNewerFormat } from './schema.js';
import { SIDE_FILE_BYTES, Spare, isDiskFull } from './spare.js';
import { Wal } from './wal.js';

export interface Connection {
  readonly db: Database;
  readonly path: string;
  /** Present if this is the store's one writing connection. */
  readonly writer?: { readonly lock: WriterLock; readonly file: HeldFile; readonly wal: Wal };
}

function checkedPath(givenPath: string): string {
  checkStoreFile(givenPath);
  const path = realpathSync(givenPath);
  checkStoreName(path);
  return path;
}

/** Takes the writer's lock, and migrates the store if its format is an older one. */
export function openWriter(givenPath: string): Connection {
  const path = checkedPath(givenPath);
  let lock: WriterLock | undefined;
  let file: HeldFile | undefined;
  let db: Database | undefined;
  try {
    lock = WriterLock.take(path);
    file = new HeldFile(path);
    if (isDiskFull(path, SIDE_FILE_BYTES)) new Spare(path).release();
    db = connectToWrite(path);
    refuseNewerFormat(path, formatOf(db));
    db.pragma('journal_mode = WAL');
    db.pragma('synchronous = NORMAL');
    migrate(db);
    refuseForeignSchema(db);
    return { db, path, writer: { lock, file, wal: new Wal(db) } };
  } catch (error) {
    db?.close();
    file?.close();
    lock?.release();
    throw explain(error);
  }
}

/** Starts a read transaction, so the connection sees one state of the store whatever a writer does. */
export function openSnapshot(givenPath: string): Connection {
  const path = checkedPath(givenPath);
  let db: Database | undefined;
  try {
    db = connectToRead(path);
    refuseNewerFormat(path, formatOf(db));
    db.exec('BEGIN');
    return { db, path };
  } catch (error) {
    db?.close();
    throw explain(error);
  }
}

/** Closes a connection that no `SqliteFile` has taken over. */
export function abandon({ db, writer }: Connection): void {
  db.close();
  writer?.file.close();
  writer?.lock.release();
}
