import { setImmediate } from 'node:timers/promises';
import type { BlockFetcher } from '../blocks/block-store.js';
import { decodeHead, type SignedHead } from '../format/head.js';
import type { Losses } from '../format/losses.js';
import { DamageError, isExpected, NoSpaceError, unless, unlessDamaged, type Warn } from '../util/errors.js';
import { isStateFile } from '../util/state-directory.js';
import { canonicalPath } from '../util/system.js';
import { Faults } from './faults.js';
import { Marker } from './garbage/marker.js';
import { Sweeper } from './garbage/sweeper.js';
import { modeOf, type StoreMode } from './mode.js';
import { Rescuer, type RescueOptions } from './rescuer.js';
import type { RowSource } from './row-source.js';
import {
  DATA_TABLES,
  bytesIn,
  type DataRow,
  type DataTable,
  type IdLimits,
  type Row,
  type Table,
} from './rows.js';
import { explain, extendSqlite, temporaryDatabase, type Database } from './sqlite/connection.js';
import { Fetcher } from './sqlite/fetcher.js';
import { abandon, openCommitter, openSnapshot, openWriter, type Connection } from './sqlite/opening.js';
import { formatOf, migrate } from './sqlite/schema.js';
import { damagedTables, hasSetAside, setAside } from './sqlite/set-aside.js';
import { SqliteFile, type FileOptions } from './sqlite/sqlite-file.js';
import { BlobTable } from './tables/blob-table.js';
import { BlockTags } from './tables/block-tags.js';
import { ChangeTable } from './tables/change-table.js';
import { Copies } from './tables/copies.js';
import { Counters, countersAfterLoss, type CounterValues } from './tables/counters.js';
import { DedupIndex } from './tables/dedup-index.js';
import { HeadTable } from './tables/head-table.js';
import { IdCounter, type IdCell } from './tables/id-counter.js';
import { Lineage } from './tables/lineage.js';
import { PathTable } from './tables/path-table.js';
import type { TableOwner } from './tables/table-owner.js';

/** Pending rows are written ahead of their head once they have this many bytes. */
const STREAM_BYTES = 512 * 1024;

/** What the committer's thread needs to open a store that its process is writing to. */
export interface StoreAccess {
  readonly path: string;
  readonly files: string;
  readonly ids: Record<DataTable, IdCell>;
}

export interface StoreOptions extends FileOptions {
  /** Read and check blocks ahead of need, on native threads. One store in a process can do that. */
  readonly readsAhead?: boolean;
  /** Work around damage: look elsewhere for rows, and read a file that SQLite cannot open with the page scanner. */
  readonly rescue?: RescueOptions;
  /** Receives each fault that is worked around, in place of `warn`. */
  readonly onFault?: Warn;
  /**
   * Called if the store is a cache, to connect it to its remote. Without a source, a cache cannot be read as
   * a volume.
   */
  readonly source?: (cache: Store) => RowSource | undefined | Promise<RowSource | undefined>;
}

function emptyTables(): Database {
  const db = temporaryDatabase();
  migrate(db);
  return db;
}

/**
 * A store: one SQLite file that holds a copy of a volume as blocks, records and a head. This class does not
 * check what it reads. Its callers check the hashes and the signature.
 */
export class Store extends SqliteFile {
  readonly mode: StoreMode;
  readonly faults: Faults;
  readonly head: HeadTable;
  readonly counters: Counters;
  readonly blocks: BlobTable;
  readonly records: BlobTable;
  readonly copies: Copies;
  readonly blockTags: BlockTags;
  readonly dedup: DedupIndex;
  readonly paths: PathTable;
  readonly changes: ChangeTable;
  readonly lineage: Lineage;
  readonly rescuer: Rescuer | undefined;
  private rowSource: RowSource | undefined;
  private nativeFetcher: Fetcher | undefined;
  /** The marker of the garbage collection that is running, if there is one. */
  private collection: Marker | undefined;

  private constructor(connection: Connection, options: StoreOptions, ids?: Partial<StoreAccess['ids']>) {
    super(connection, options);
    const { db, path } = this;
    const faults = (this.faults = new Faults(path, options.onFault ?? this.warn));
    const owner: TableOwner = {
      db,
      faults,
      warn: this.warn,
      transact: (bytes, work) => this.transact(bytes, work),
      beforeRead: () => this.holdSnapshot(),
      statement: (sql) => this.statement(sql),
    };
    this.head = new HeadTable(db, path);
    this.counters = new Counters(owner);
    this.lineage = new Lineage(db);
    if (this.writer) this.replaceDamagedTables();
    // The counter may be unreadable, and only caches lie in the state directory.
    const isCache = this.counters.get('partial') === 1 || (faults.all.length > 0 && isStateFile(path));
    this.mode = modeOf({ isPartial: db.memory ? !connection.isScanned : isCache, hasFile: !db.memory });
    const blobTable = (name: DataTable) =>
      new BlobTable(owner, name, { counters: this.counters, ids: new IdCounter(ids?.[name]) }, this);
    this.blocks = blobTable('blocks');
    this.records = blobTable('records');
    this.copies = new Copies(owner, this.mode.keepsCopies && formatOf(db) > 1, this.records.nextId);
    this.dedup = new DedupIndex(
      owner,
      (entry) => (this.rowSource ?? this.collection)?.mayReuse(entry) ?? true,
    );
    this.blockTags = new BlockTags(db, this.counters);
    this.paths = new PathTable(owner, this.counters);
    this.changes = new ChangeTable(owner, formatOf(db) > 1);
    if (options.rescue && !this.mode.fetchesOnDemand) this.rescuer = new Rescuer(this, options.rescue);
  }

  /** Opens a store as its only writer, and migrates it if its format is an older one. */
  static async openToWrite(path: string, options: StoreOptions = {}): Promise<Store> {
    if (options.checkpointsInBackground || options.readsAhead) extendSqlite();
    return Store.open(openWriter(path), options);
  }

  /** Opens a store on the committer's thread. The writer that gave `access` syncs and checkpoints it. */
  static openToCommit({ path, files, ids }: StoreAccess, warn: Warn): Store {
    return new Store(openCommitter(path, files), { warn, checkpointsInBackground: true }, ids);
  }

  /** Opens a snapshot of a store, which a writer may go on changing. A store of format 1 is read as it is. */
  static async openToRead(path: string, options: StoreOptions = {}): Promise<Store> {
    if (options.readsAhead) extendSqlite();
    try {
      return await Store.open(openSnapshot(path), options);
    } catch (error) {
      if (!options.rescue || !(error instanceof DamageError) || isStateFile(canonicalPath(path))) throw error;
      const store = await Store.scan(path, options);
      store.faults.note(`SQLite cannot open the store (${error.message})`);
      return store;
    }
  }

  /** Opens a store for reading with the page scanner alone. */
  static scan(path: string, options: StoreOptions = {}): Promise<Store> {
    return Store.open(
      { db: emptyTables(), path: canonicalPath(path), isScanned: true },
      { rescue: {}, ...options },
    );
  }

  /**
   * Makes an empty store in memory that reads all its rows from `source`. `name` stands for its path in
   * messages. With `recordIds` it can be written to, and its new records take their ids from that counter.
   */
  static async inMemory(name: string, source: StoreOptions['source'], recordIds?: IdCell): Promise<Store> {
    const connection = { db: emptyTables(), path: name, isWritable: recordIds !== undefined };
    return Store.open(connection, { source }, { records: recordIds });
  }

  private static async open(
    connection: Connection,
    options: StoreOptions,
    ids?: Partial<StoreAccess['ids']>,
  ): Promise<Store> {
    let store: Store | undefined;
    try {
      store = new Store(connection, options, ids);
      if (store.mode.fetchesOnDemand) store.rowSource = await options.source?.(store);
      else if (options.readsAhead && store.mode.hasFile)
        store.nativeFetcher = Fetcher.start(connection.db.name);
      return store;
    } catch (error) {
      if (store) await store.close();
      else abandon(connection);
      throw explain(error);
    }
  }

  /** The source of the rows that this store lacks. Only a cache or a view has one. */
  get source(): RowSource | undefined {
    return this.rowSource;
  }

  get fetcher(): BlockFetcher | undefined {
    return this.rowSource?.fetcher ?? this.nativeFetcher;
  }

  /** The bytes of the rows that wait in memory for a transaction. */
  get pendingBytes(): number {
    return this.blocks.pendingBytes + this.records.pendingBytes;
  }

  /** True if enough rows are pending that they should be written ahead of their head. */
  get hasManyPending(): boolean {
    return this.pendingBytes >= STREAM_BYTES;
  }

  get pendingRows(): DataRow[] {
    return this.records.pendingRows.concat(this.blocks.pendingRows);
  }

  get access(): StoreAccess {
    return {
      path: this.path,
      files: this.writer?.files ?? '',
      ids: { blocks: this.blocks.ids.cell, records: this.records.ids.cell },
    };
  }

  protected get removals(): string {
    return `${this.counters.get('sweeps')} ${unlessDamaged(() => decodeHead(this.head.read()).removals)}`;
  }

  table(name: Table): BlobTable | BlockTags {
    return name === 'tags' ? this.blockTags : this[name];
  }

  /** Makes the store open as a cache from now on. */
  markAsCache(): void {
    this.transact(0, () => this.counters.set('partial', 1));
  }

  /**
   * Makes new rows take ids from `limits` on, since another copy of the volume has used the lower ones. No
   * rows may be pending.
   */
  skipTo(limits: IdLimits): void {
    for (const table of DATA_TABLES) this[table].ids.skipTo(limits[table]);
  }

  /**
   * Throws `NoSpaceError` unless the disk has room for `bytes`, besides the pending rows and the caller's
   * `unwritten` bytes.
   */
  claim(bytes: number, unwritten: () => number = () => 0): void {
    this.space.claim(bytes, () => this.pendingBytes + unwritten());
  }

  /**
   * Writes the pending rows, and any head and counters that are given, in one transaction. After a failure the
   * rows are still pending.
   */
  flush(head?: SignedHead, counters: CounterValues = {}): void {
    const changeCopies = this.copies.follow(this.records.pendingRows);
    this.transact(this.pendingBytes, () => {
      this.blocks.write();
      this.records.write();
      changeCopies();
      if (head) this.head.put(head);
      this.counters.setAll(counters);
    });
    for (const table of DATA_TABLES) this[table].clearPending();
    if (this.dedup.isFull) this.dedup.flush();
    if (!head) return;
    this.paths.flushIfFull();
    this.copies.keepUp(head);
  }

  /** Leaves the pending rows to another thread. `copies` stand in for them, and must not change until `endLoan`. */
  lend(copies: readonly DataRow[]): void {
    for (const table of DATA_TABLES) this[table].clearPending();
    for (const { table, id, data } of copies) this[table].lend(id, data);
  }

  /** Call once the rows that were lent have been written. */
  endLoan(rows: readonly DataRow[]): void {
    for (const { table, id } of rows) this[table].endLoan(id);
  }

  /** Writes the pending rows if there are many, which bounds the memory of a long write. */
  stream(): void {
    if (this.hasManyPending) this.flush();
  }

  /**
   * Writes rows that have their ids already, and any counters that are given, in one transaction. The rows
   * replace any that are there.
   */
  putRows(rows: readonly Row[], counters?: CounterValues): void {
    if (rows.length === 0 && !counters) return;
    const changeCopies = this.copies.follow(rows.filter(({ table }) => table === 'records'));
    this.transact(bytesIn(rows), () => {
      for (const { table, id, data } of rows) this.table(table).put(id, data);
      changeCopies();
      this.counters.setAll(counters ?? {});
    });
    if (this.dedup.isFull) this.dedup.flush();
  }

  /** Writes the rescued rows over the damaged ones, and returns their count. Call it only if the store has no structural fault. */
  writeRescued(): number {
    return this.rescuer?.writeWith((rows) => this.putRows(rows)) ?? 0;
  }

  /** Runs a garbage collection. While it runs, deduplication asks the marker before reusing anything. */
  async collecting<Result>(
    losses: Losses,
    work: (marker: Marker, sweeper: Sweeper) => Promise<Result>,
  ): Promise<Result> {
    // On a full disk the pending rows stay in memory, until the collection has made room for them.
    unless(
      (error) => error instanceof NoSpaceError,
      () => this.flush(),
    );
    this.flushIndexes();
    const marker = (this.collection = new Marker(this, losses));
    try {
      return await work(marker, this.sweeper());
    } finally {
      this.collection = undefined;
      marker.close();
    }
  }

  sweeper(): Sweeper {
    return new Sweeper(this.db, this);
  }

  /** Housekeeping for an idle moment: writes the indexes and the second copies, checkpoints and frees unused room in the WAL. */
  override async tidy(): Promise<void> {
    if (this.isOpen) this.flushIndexes();
    await this.completeCopies();
    await super.tidy();
  }

  /**
   * Closes a store that has been written to. `makeDurable` runs after the last write, and before the lock is
   * released.
   */
  async finish(makeDurable: () => Promise<void> = () => this.sync()): Promise<void> {
    try {
      this.flushIndexes();
      await this.completeCopies();
      if (this.mode.keepsCopies && this.hasWritten && this.faults.all.length === 0)
        unless(isExpected, () => this.padEnd());
      await makeDurable();
    } finally {
      await this.close();
    }
  }

  protected override async shutDown(): Promise<void> {
    this.rowSource?.close();
    this.nativeFetcher?.stop();
    await super.shutDown();
    this.rescuer?.close();
  }

  private async completeCopies(): Promise<void> {
    const extend = () => {
      const head = this.isOpen && unlessDamaged(() => this.head.find());
      return head && this.copies.extend(head, { all: true });
    };
    while (extend()) await (this.pressure() ?? setImmediate());
  }

  private replaceDamagedTables(): void {
    const { db } = this;
    for (const table of damagedTables(db)) {
      this.transact(0, () => {
        setAside(db, table);
        if (table === 'lineage') this.lineage.noteLoss(decodeHead(this.head.read()).sequence);
        else this.counters.setAll(countersAfterLoss(isStateFile(this.path)));
      });
    }
    if (hasSetAside(db)) this.faults.note('a table of bookkeeping is damaged, and a new one is used');
  }

  private flushIndexes(): void {
    this.dedup.flush();
    this.paths.flush();
  }
}
