import { once } from 'node:events';
import { existsSync, openSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { Worker } from 'node:worker_threads';
import { codeOf, describeError, isExpected, NoSpaceError, unless, type Warn } from '../../util/errors.js';
import { packageFile } from '../../util/package-files.js';
import { syncPath } from '../../util/system.js';
import { Checkpointer } from './checkpointer.js';
import { explain, type Database, type Statement } from './connection.js';
import { closeWhenUnshared } from './descriptors.js';
import { Durability } from './durability.js';
import { hasWalData } from './file.js';
import { sizeFaultOf } from './header.js';
import { identityOfFiles, type Connection } from './opening.js';
import { PAGE_SIZE } from './schema.js';
import { Snapshot } from './snapshot.js';
import { Space } from './space.js';
import { structuralFaultOf } from './structure.js';

/** The pages that any transaction rewrites, whatever it adds. */
const TRANSACTION_BYTES = 5 * PAGE_SIZE;

/** A writer without background checkpoints makes a checkpoint after this many bytes. */
const CHECKPOINT_BYTES = 1000 * PAGE_SIZE;

/** Checking the structure of a smaller store takes less time than starting a thread. */
const WORTH_A_THREAD_BYTES = 64 * 2 ** 20;

/** A closed store ends in this many free pages, unless that would take moving more than `MOST_PAGES_TO_MOVE`. */
const END_PAGES = 2;
const MOST_PAGES_TO_MOVE = 1024;

export interface FileOptions {
  readonly warn?: Warn;
  /**
   * For a writer of much data: another thread checkpoints, and the writer must pause when `pressure` says so.
   */
  readonly checkpointsInBackground?: boolean;
  /** Lowers the size at which the WAL makes writers pause. */
  readonly walLimit?: number;
}

/** The part of a store that knows nothing of its tables: transactions, syncs, checkpoints and closing. */
export abstract class SqliteFile {
  readonly path: string;
  readonly space: Space;
  readonly warn: Warn;
  readonly isWritable: boolean;
  protected readonly db: Database;
  protected readonly writer: Connection['writer'];
  /** True once this connection or the committer's has made a transaction. */
  protected hasWritten = false;
  private readonly durability: Durability | undefined;
  private readonly checkpointer: Checkpointer | undefined;
  private readonly statements = new Map<string, Statement<unknown[]>>();
  /** An estimate of the bytes in the WAL that no checkpoint has copied. */
  private logged = 0;
  private written = 0;
  private holdsSnapshot = false;
  /** Present in a reader of a store's file. */
  private readonly snapshot: Snapshot | undefined;
  private isWalLeft = false;
  private isLent = false;
  private fd: number | undefined;
  private closing: Promise<void> | undefined;

  protected constructor({ db, path, writer, isWritable = false }: Connection, options: FileOptions) {
    const { warn = () => {}, checkpointsInBackground, walLimit } = options;
    this.db = db;
    this.path = path;
    this.writer = writer;
    this.warn = warn;
    this.isWritable = writer !== undefined || isWritable;
    this.space = new Space(db, db.memory ? tmpdir() : path, { file: writer?.file.alias, walLimit });
    if (checkpointsInBackground) db.pragma(`journal_size_limit = ${Math.round(1.5 * this.space.walLimit)}`);
    if (!this.isWritable && !db.memory) this.snapshot = new Snapshot(db, this.space, () => this.removals);
    if (!writer) return;
    this.durability = new Durability(writer.file, writer.wal);
    // A WAL that a crash has left counts too, or it would grow through one crash after another.
    this.logged = this.space.walBytes;
    if (!checkpointsInBackground) return;
    this.checkpointer = new Checkpointer(this, writer.wal, this.space, warn);
    this.checkpointer.wrote(this.logged);
  }

  /** A text that changes whenever rows or versions are removed from the store. */
  protected abstract get removals(): string;

  get isOpen(): boolean {
    return this.db.open;
  }

  /** True if a writer's store and WAL have not been renamed or deleted, so that another thread can open it by its path. */
  get isInPlace(): boolean {
    return this.writer?.files === identityOfFiles(this.path);
  }

  /** True if every transaction so far would survive a power cut. */
  get isSynced(): boolean {
    return this.durability?.isSynced ?? false;
  }

  /** About how many bytes this connection has added to the WAL. */
  get writtenBytes(): number {
    return this.written;
  }

  /**
   * True after closing if the store file alone lacks some saves, because a reader or a fault kept them in the
   * WAL.
   */
  get hasLeftWal(): boolean {
    return this.isWalLeft;
  }

  /** A writer's descriptor of the store's file. It stays open, since closing it would drop SQLite's locks. */
  get descriptor(): number {
    return (this.fd ??= openSync(this.writer?.file.alias ?? this.path, 'r+'));
  }

  /** While the store is lent to another thread, this one must not write to it. */
  setLent(isLent: boolean): void {
    this.isLent = isLent;
  }

  /** Moves a reader's snapshot forward to the current state of the store. */
  renew(): void {
    this.snapshot?.renew();
  }

  /** Runs `work` in a transaction that adds about `bytes` to the WAL. */
  transact(bytes: number, work: () => void): void {
    if (this.isLent) throw new Error("a write to the store without the writer's token");
    try {
      this.attempt(bytes, work);
    } catch (error) {
      if (!(error instanceof NoSpaceError) || !this.writer) throw error;
      this.space.releaseSpareIfDeleting();
      unless(isExpected, () => this.writer?.wal.giveRoomBack());
      this.attempt(bytes, work);
    }
  }

  private attempt(bytes: number, work: () => void): void {
    const hasRead = this.db.inTransaction;
    try {
      if (!hasRead) this.statement('BEGIN IMMEDIATE').run();
      work();
      if (!this.db.memory) this.space.checkGrowth(bytes + TRANSACTION_BYTES);
      this.statement('COMMIT').run();
    } catch (error) {
      if (this.db.inTransaction) this.statement('ROLLBACK').run();
      // A transaction that began by reading does not wait for locks, and cannot commit after meeting a
      // damaged page.
      if (hasRead && /^SQLITE_(BUSY|CORRUPT)/.test(codeOf(error))) return this.attempt(bytes, work);
      throw codeOf(error) === 'SQLITE_FULL' ? this.space.refusal() : explain(error);
    }
    this.written += bytes + TRANSACTION_BYTES;
    this.noteWrite(bytes + TRANSACTION_BYTES);
  }

  /** Counts a transaction of this connection or of the committer's, so that it gets synced and checkpointed. */
  noteWrite(bytes: number): void {
    this.hasWritten = true;
    this.durability?.wrote();
    if (this.checkpointer) this.checkpointer.wrote(bytes);
    else if ((this.logged += bytes) > CHECKPOINT_BYTES) this.copyWal('PASSIVE');
  }

  /** Resolves when every transaction so far would survive a power cut. */
  async sync(): Promise<void> {
    try {
      if (this.durability) await this.durability.sync();
      else if (existsSync(`${this.path}-wal`)) syncPath(`${this.path}-wal`);
    } catch (error) {
      throw explain(error);
    }
  }

  /** Throws if the store or its WAL was deleted while open, since writes would then be lost. */
  refuseDeleted(): void {
    this.durability?.refuseDeleted();
  }

  /** A promise for a writer to wait for while the WAL is too long, or undefined. */
  pressure(): Promise<void> | undefined {
    return this.checkpointer?.pressure();
  }

  async checkpoint(): Promise<void> {
    await this.checkpointer?.run();
  }

  /**
   * Checkpoints. If nothing was written meanwhile, it also gives back the room that a large write has left in
   * the WAL.
   */
  async tidy(): Promise<void> {
    await this.checkpoint();
    if (!this.isOpen) return;
    if (this.checkpointer?.isIdle && this.space.hasIdleWal) await this.trimWal();
    if (this.isOpen) this.space.keepSpare();
  }

  /** Empties the WAL and gives its room back, unless a reader is using it. */
  async trimWal(): Promise<void> {
    await this.checkpoint();
    await this.checkpoint();
    if (this.isOpen) this.emptyWal();
  }

  /** Copies the WAL into the store and cuts it to nothing, at once. False if a reader or another checkpoint is in the way. */
  emptyWal(): boolean {
    return this.writer?.wal.checkpoint('TRUNCATE').wasBusy === false;
  }

  /** Makes SQLite read its pages from the file again. */
  dropCachedPages(): void {
    this.db.pragma('shrink_memory');
  }

  /** The first fault in SQLite's own structure, if any. A large store is checked on another thread, so that this one can go on. */
  async structuralFault(): Promise<string | undefined> {
    if (this.db.memory) return undefined;
    const sizeFault = sizeFaultOf(this.path);
    if (sizeFault || this.space.storeBytes < WORTH_A_THREAD_BYTES)
      return sizeFault ?? structuralFaultOf(this.db);
    const worker = new Worker(packageFile('dist/store/sqlite/structure-worker.js'), {
      workerData: this.path,
    });
    const [answer] = await Promise.all([once(worker, 'message'), once(worker, 'exit')]).catch(() => []);
    // If the thread failed, the same check here either succeeds or throws the reason.
    return answer ? (answer[0] as string | undefined) : structuralFaultOf(this.db);
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  /**
   * Makes the file end in a few free pages. The newest records and their second copies are often the last pages in use, and
   * a file that is cut a little short would otherwise lose both.
   */
  protected padEnd(): void {
    const { db, space } = this;
    if (space.freePages > MOST_PAGES_TO_MOVE || space.isDiskFull) return;
    this.transact(END_PAGES * PAGE_SIZE, () => {
      db.exec('PRAGMA incremental_vacuum');
      db.prepare("INSERT INTO counters VALUES ('padding', zeroblob(?))").run(END_PAGES * PAGE_SIZE);
      db.exec("DELETE FROM counters WHERE name = 'padding'");
    });
  }

  protected statement(sql: string): Statement<unknown[]> {
    if (!this.statements.has(sql)) this.statements.set(sql, this.db.prepare(sql));
    return this.statements.get(sql) as Statement<unknown[]>;
  }

  protected async shutDown(): Promise<void> {
    this.snapshot?.close();
    await this.checkpointer?.close();
    // SQLite checkpoints on closing too, but not if the store has been renamed or has a reader.
    const isCopied = this.copyWal('TRUNCATE');
    this.db.close();
    this.isWalLeft = !isCopied && hasWalData(this.path);
    this.durability?.close();
    this.writer?.wal.close();
    this.writer?.file.close();
    closeWhenUnshared(...(this.fd === undefined ? [] : [this.fd]));
    this.writer?.lock.release();
  }

  /**
   * Makes all the reads of one turn of the event loop share a transaction. Otherwise each read would take and
   * release a lock.
   */
  protected holdSnapshot(): void {
    this.snapshot?.hold();
    if (this.db.inTransaction) return;
    this.statement('BEGIN').run();
    if (this.holdsSnapshot) return;
    this.holdsSnapshot = true;
    queueMicrotask(() => {
      this.holdsSnapshot = false;
      // The transaction has only read, but SQLite refuses to commit it if a read failed.
      if (this.db.open && this.db.inTransaction) this.statement('ROLLBACK').run();
    });
  }

  /**
   * Checkpoints, and returns true if the store file then holds all of the WAL. Whatever was not copied is
   * still safe in the WAL.
   */
  private copyWal(mode: 'PASSIVE' | 'TRUNCATE'): boolean {
    this.logged = 0;
    try {
      return this.writer?.wal.checkpoint(mode).isCopied ?? true;
    } catch (error) {
      this.warn(`checkpoint failed: ${describeError(error)}`);
      return false;
    }
  }
}
