/** The ways to connect to a store: as its one writer, as that writer's second thread, or to a snapshot. */
import { realpathSync } from 'node:fs';
import { DamageError, UnableError } from '../../util/errors.js';
import { fileIdentity } from '../../util/system.js';
import { checkStoreName, explain, type Database } from './connection.js';
import { connectToRead, connectToWrite, refuseSharedDisk } from './file.js';
import { checkStoreFile, formatInHeader, sizeFaultOf } from './header.js';
import { HeldFile } from './held-file.js';
import { WriterLock } from './lock.js';
import { formatOf, migrate, refuseForeignSchema, refuseNewerFormat } from './schema.js';
import { SIDE_FILE_BYTES, Spare, isDiskFull } from './spare.js';
import { faultInWayOfSaves } from './structure.js';
import { Wal } from './wal.js';

export interface Connection {
  readonly db: Database;
  readonly path: string;
  /** True if it may write without a `writer`: on the committer's thread, under its process's lock, or in memory. */
  readonly isWritable?: boolean;
  /** True if `db` is an empty one in memory, because SQLite cannot open the store. */
  readonly isScanned?: boolean;
  /** Present if this connection holds the writer's lock, and so syncs and checkpoints the store. */
  readonly writer?: {
    readonly lock: WriterLock;
    readonly file: HeldFile;
    readonly wal: Wal;
    readonly files: string;
  };
}

function checkedPath(givenPath: string): string {
  checkStoreFile(givenPath);
  const path = realpathSync(givenPath);
  checkStoreName(path);
  return path;
}

function checkHeader(path: string): void {
  const format = formatInHeader(path);
  if (format === undefined) throw new DamageError(`the first page of ${path} is damaged`);
  refuseNewerFormat(path, format);
}

/** Refuses to open a store with a structural fault for writing, because a write to a damaged page could spread the damage. */
function refuseFault(path: string, fault: string | undefined): void {
  if (fault) throw new DamageError(`${path} is damaged, so nothing is written to it (${fault})`);
}

/** Takes the writer's lock, and migrates the store if its format is an older one. */
export function openWriter(givenPath: string): Connection {
  const path = checkedPath(givenPath);
  refuseSharedDisk(path);
  let lock: WriterLock | undefined;
  let file: HeldFile | undefined;
  let db: Database | undefined;
  try {
    lock = WriterLock.take(path);
    checkHeader(path);
    refuseFault(path, sizeFaultOf(path));
    file = new HeldFile(path);
    if (isDiskFull(path, SIDE_FILE_BYTES)) new Spare(path).release();
    db = connectToWrite(path);
    refuseNewerFormat(path, formatOf(db));
    refuseFault(path, faultInWayOfSaves(db));
    refuseForeignSchema(db);
    db.pragma('journal_mode = WAL');
    db.pragma('synchronous = NORMAL');
    migrate(db);
    return { db, path, writer: { lock, file, wal: new Wal(db), files: identityOfFiles(path) } };
  } catch (error) {
    db?.close();
    file?.close();
    lock?.release();
    throw explain(error);
  }
}

/** The store file and its WAL, as a string that changes if either is renamed, replaced or deleted. */
export function identityOfFiles(path: string): string {
  return `${fileIdentity(path)} ${fileIdentity(`${path}-wal`)}`;
}

/** Connects a second thread of a process that has the store open with `openWriter`. `files` is that writer's. */
export function openCommitter(path: string, files: string): Connection {
  const check = () => {
    if (identityOfFiles(path) !== files)
      throw new UnableError(`${path} or its WAL has been moved or deleted`);
  };
  check();
  const db = connectToWrite(path);
  db.pragma('synchronous = NORMAL');
  db.pragma('wal_autocheckpoint = 0');
  // Read once now, because SQLite opens the WAL only at the first read, and would create a new one if it had moved by then.
  formatOf(db);
  check();
  return { db, path, isWritable: true };
}

/** Starts a read transaction, so the connection sees one state of the store whatever a writer does. */
export function openSnapshot(givenPath: string): Connection {
  const path = checkedPath(givenPath);
  let db: Database | undefined;
  try {
    checkHeader(path);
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
