import { existsSync, realpathSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { DamageError, codeOf, messageOf } from '../errors.js';
import type { SignedHead } from '../format/head.js';
import { syncPath } from '../system.js';
import type { Beyond } from './beyond.js';
import { DATA_TABLES, type Marks } from './rows.js';
import { Checkpointer } from './sqlite/checkpointer.js';
import {
  checkStoreName,
  explain,
  temporaryDatabase,
  type Database,
  type Statement,
} from './sqlite/connection.js';
import { Durability } from './sqlite/durability.js';
import { Fetcher } from './sqlite/fetcher.js';
import { checkStoreFile, connectToRead, connectToWrite, hasWalData } from './sqlite/file.js';
import { HeldFile } from './sqlite/held-file.js';
import { WriterLock } from './sqlite/lock.js';
import {
  MIGRATIONS,
  PAGE_SIZE,
  formatOf,
  migrate,
  refuseForeignSchema,
  refuseNewerFormat,
} from './sqlite/schema.js';
import { Space } from './sqlite/space.js';
import { SIDE_FILE_BYTES, Spare, isDiskFull } from './sqlite/spare.js';
import { Wal } from './sqlite/wal.js';
import { BlobTable } from './tables/blob-table.js';
import { BlockTags } from './tables/block-tags.js';
import { Counters } from './tables/counters.js';
import { Hints } from './tables/hints.js';
import { Lineage } from './tables/lineage.js';
import { Touches } from './tables/touches.js';

/** Data that waits for a transaction is written early once there is this much. */
const STREAM_BYTES = 512 * 1024;

/** The pages that any transaction rewrites, whatever it adds. */
const TRANSACTION_BYTES = 5 * PAGE_SIZE;

/** A writer with no background checkpoints makes one after this much. */
const CHECKPOINT_BYTES = 1000 * PAGE_SIZE;

interface Writer {
  readonly lock: WriterLock;
  readonly file: HeldFile;
  readonly wal: Wal;
}

/** One SQLite file of blocks, records and a head. Nothing read from it is trusted here. */
export class Store {
  readonly path: string;
  readonly counters: Counters;
  readonly blocks: BlobTable;
  readonly records: BlobTable;
  readonly tags: BlockTags;
  readonly hints: Hints;
  readonly touches: Touches;
  readonly lineage: Lineage;
  readonly space: Space;
  /** It is a cache, or a view, of a remote that has the rest. */
  readonly isPartial: boolean;
  beyond: Beyond | undefined;
  /** Told of faults that lose nothing. */
  warn: (message: string) => void = () => {};
  /** Once it is closed: the file alone lacks some saves, because a reader or a fault held up their copying. */
  hasLeftWal = false;
  private logged = 0;
  private readonly durability: Durability | undefined;
  private checkpointer: Checkpointer | undefined;
  private fetcher: Fetcher | undefined;
  private holding = false;
  private closing: Promise<void> | undefined;
  private readonly begin: Statement<[]>;
  private readonly beginWriting: Statement<[]>;
  private readonly rollback: Statement<[]>;
  private readonly commit: Statement<[]>;
  private onClose = (): void => {};
  private readonly replaceHead: Statement<[Uint8Array, Uint8Array, Uint8Array]>;

  private constructor(
    readonly db: Database,
    path: string,
    private readonly writer?: Writer,
  ) {
    this.path = path;
    this.counters = new Counters(db);
    const beforeRead = () => this.holdSnapshot();
    this.blocks = new BlobTable(db, 'blocks', this.counters, beforeRead);
    this.records = new BlobTable(db, 'records', this.counters, beforeRead);
    this.hints = new Hints(db, beforeRead);
    this.tags = new BlockTags(db, this.counters);
    this.touches = new Touches(db, this.counters);
    this.lineage = new Lineage(db);
    this.space = new Space(db, db.memory ? tmpdir() : path, writer?.file.alias);
    this.isPartial = db.memory || this.counters.get('partial') === 1;
    this.begin = db.prepare('BEGIN');
    this.beginWriting = db.prepare('BEGIN IMMEDIATE');
    this.rollback = db.prepare('ROLLBACK');
    this.commit = db.prepare('COMMIT');
    this.replaceHead = db.prepare('INSERT OR REPLACE INTO head VALUES (1, ?, ?, ?)');
    this.durability = writer && new Durability(writer.file, writer.wal);
    // What a crash has left counts, or the WAL would grow through one crash after another.
    if (writer) this.logged = this.space.walBytes;
  }

  /** Opens a store as its only writer, migrating it if its format is an older one. */
  static openToWrite(givenPath: string): Store {
    checkStoreFile(givenPath);
    const path = realpathSync(givenPath);
    checkStoreName(path);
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
      return new Store(db, path, { lock, file, wal: new Wal(db) });
    } catch (error) {
      db?.close();
      file?.close();
      lock?.release();
      throw explain(error);
    }
  }

  /** Opens a snapshot of a store, which a writer may go on changing. */
  static async openToRead(givenPath: string): Promise<Store> {
    checkStoreFile(givenPath);
    const path = realpathSync(givenPath);
    checkStoreName(path);
    let db: Database | undefined;
    try {
      db = connectToRead(path);
      refuseNewerFormat(path, formatOf(db));
      if (formatOf(db) < MIGRATIONS.length) {
        db.close();
        await Store.openToWrite(path).close();
        db = connectToRead(path);
      }
      db.exec('BEGIN');
      return new Store(db, path);
    } catch (error) {
      db?.close();
      throw explain(error);
    }
  }

  /** An empty store, to be given what lies beyond it. */
  static inMemory(name: string, marks: Marks): Store {
    const db = temporaryDatabase();
    migrate(db);
    const store = new Store(db, name);
    store.skipTo(marks);
    return store;
  }

  reachBeyond(beyond: Beyond, onClose: () => void): void {
    this.beyond = this.blocks.beyond = this.records.beyond = beyond;
    this.onClose = onClose;
  }

  /** Leaves the ids below these to another copy of the volume. Nothing may be pending. */
  skipTo(marks: Marks): void {
    for (const table of DATA_TABLES) this[table].skipTo(marks[table]);
  }

  /** Has a snapshot show the store as it is now. */
  renew(): void {
    if (this.db.inTransaction) this.rollback.run();
    this.begin.run();
  }

  get writable(): boolean {
    return this.writer !== undefined;
  }

  get pendingBytes(): number {
    return this.blocks.pendingBytes + this.records.pendingBytes;
  }

  readHead(): SignedHead {
    const head = this.findHead();
    if (!head) throw new DamageError(`${this.path} has lost its head record`);
    return head;
  }

  /** A store has none while its first copy of a volume is on its way. */
  findHead(): SignedHead | undefined {
    let row: SignedHead | undefined;
    try {
      row = this.db.prepare<[], SignedHead>('SELECT body, places, signature FROM head').get();
    } catch (error) {
      throw explain(error);
    }
    return row && Object.values(row).every((value) => value instanceof Uint8Array) ? row : undefined;
  }

  /** Call inside a transaction. */
  putHead({ body, places, signature }: SignedHead): void {
    this.replaceHead.run(body, places, signature);
  }

  /** Writes all that is pending, and the head if given, in one transaction. After a failure it is still pending. */
  flush(head?: SignedHead): void {
    this.transact(this.pendingBytes, () => {
      this.blocks.write();
      this.records.write();
      if (head) this.putHead(head);
    });
    this.blocks.written();
    this.records.written();
    if (this.hints.isFull) this.flushHints();
  }

  /** Bounds the memory of a long write. */
  stream(): void {
    if (this.pendingBytes >= STREAM_BYTES) this.flush();
  }

  /** A fault in a table that only speeds things up must not stop a save, so these two do not throw. */
  flushHints(): void {
    if (this.hints.pendingCount === 0) return;
    try {
      this.transact(this.hints.pendingCount * 256, () => this.hints.write());
    } catch (error) {
      this.warn(`cannot write the deduplication index: ${messageOf(error)}`);
    }
  }

  flushTouches(): void {
    if (this.touches.pendingCount === 0) return;
    try {
      this.transact(this.touches.pendingCount * 64, () => this.touches.write());
      this.touches.written();
    } catch (error) {
      this.touches.abandon();
      this.warn(`cannot write the path index: ${messageOf(error)}`);
    }
  }

  /** Runs `work` in a transaction that adds about `bytes` to the WAL. */
  transact(bytes: number, work: () => void): void {
    const hasRead = this.db.inTransaction;
    try {
      if (!hasRead) this.beginWriting.run();
      work();
      this.commit.run();
    } catch (error) {
      if (this.db.inTransaction) this.rollback.run();
      // A transaction that began by reading waits for no lock, and is spoilt if it met a damaged page.
      if (hasRead && /^SQLITE_(BUSY|CORRUPT)/.test(codeOf(error))) return this.transact(bytes, work);
      throw explain(error);
    }
    this.durability?.wrote();
    if (this.checkpointer) this.checkpointer.wrote(bytes + TRANSACTION_BYTES);
    else if ((this.logged += bytes + TRANSACTION_BYTES) > CHECKPOINT_BYTES) this.copyWal('PASSIVE');
  }

  /** Resolves when all that has been flushed would survive a power cut. */
  async sync(): Promise<void> {
    try {
      if (this.durability) await this.durability.sync();
      else if (existsSync(`${this.path}-wal`)) syncPath(`${this.path}-wal`);
    } catch (error) {
      throw explain(error);
    }
  }

  refuseDeleted(): void {
    this.durability?.refuseDeleted();
  }

  /** For a long-lived writer, which must then heed `pressure`. */
  checkpointInBackground(): void {
    const { file, wal } = this.writer as Writer;
    this.db.pragma(`journal_size_limit = ${Math.round(1.5 * this.space.walLimit)}`);
    this.checkpointer = new Checkpointer(file, wal, this.space.walLimit, (message) => this.warn(message));
    this.checkpointer.wrote(this.logged);
  }

  /** One store in a process can have this. */
  startFetcher(): Fetcher | undefined {
    return (this.fetcher ??= Fetcher.start(this.db.name));
  }

  pressure(): Promise<void> | undefined {
    return this.checkpointer?.pressure();
  }

  async checkpoint(): Promise<void> {
    await this.checkpointer?.run();
  }

  /** Checkpoints, and if nothing was written meanwhile, gives back the room that a burst has left in the WAL. */
  async tidy(): Promise<void> {
    await this.checkpoint();
    if (!this.db.open) return;
    if (this.checkpointer?.isIdle && this.space.hasIdleWal) await this.trimWal();
    if (this.db.open) this.space.keepSpare();
  }

  /** Empties the WAL and gives its room back, unless a reader is using it. */
  async trimWal(): Promise<void> {
    await this.checkpoint();
    await this.checkpoint();
    if (this.db.open) this.writer?.wal.checkpoint('TRUNCATE');
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    this.onClose();
    this.fetcher?.stop();
    await this.checkpointer?.close();
    // Closing would do this too, but not if the store has been renamed or has a reader.
    const isCopied = this.copyWal('TRUNCATE');
    this.db.close();
    this.hasLeftWal = !isCopied && hasWalData(this.path);
    this.checkpointer?.closeFile();
    this.durability?.close();
    this.writer?.wal.close();
    this.writer?.file.close();
    this.writer?.lock.release();
  }

  /** True if all of it is in the store now. What is not is safe where it is. */
  private copyWal(mode: 'PASSIVE' | 'TRUNCATE'): boolean {
    this.logged = 0;
    try {
      return this.writer?.wal.checkpoint(mode).isCopied ?? true;
    } catch (error) {
      this.warn(`checkpoint failed: ${messageOf(error)}`);
      return false;
    }
  }

  /** A read on its own takes and drops a lock. This makes all the reads of one turn of the event loop share one. */
  private holdSnapshot(): void {
    if (this.db.inTransaction) return;
    this.begin.run();
    if (this.holding) return;
    this.holding = true;
    queueMicrotask(() => {
      this.holding = false;
      // It has only read. After a read that failed, SQLite refuses to commit even that.
      if (this.db.open && this.db.inTransaction) this.rollback.run();
    });
  }
}
