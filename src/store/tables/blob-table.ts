import type { RowSource } from '../row-source.js';
import { ID_LIMIT, type DataRow, type DataTable } from '../rows.js';
import { explain, type Statement } from '../sqlite/connection.js';
import type { Counters } from './counters.js';
import type { IdCounter } from './id-counter.js';
import type { TableOwner } from './table-owner.js';

/** Supplies the rows that are missing from the table: a cache's remote, or a damaged store's rescuer. */
export interface OtherRows {
  readonly source: RowSource | undefined;
  readonly rescuer: { standIn(table: DataTable, id: number): Uint8Array | undefined } | undefined;
}

/**
 * The table of blocks or of records: immutable byte strings under increasing ids. New rows wait in memory
 * until the store's next flush, or until another thread that they were lent to has written them.
 */
export class BlobTable {
  pendingBytes = 0;
  readonly ids: IdCounter;
  private readonly pending = new Map<number, Uint8Array>();
  private readonly lent = new Map<number, Uint8Array>();
  /** The id that `reserve` has given out, until its row is added. */
  private reserved = Infinity;
  /** How many times the pending rows have been cleared, after being written or handed to another thread. */
  private clearings = 0;
  private readonly select: Statement<[number], unknown>;
  private readonly insert: Statement<[number, Uint8Array]>;

  constructor(
    private readonly owner: TableOwner,
    private readonly name: DataTable,
    { counters, ids }: { counters: Counters; ids: IdCounter },
    private readonly elsewhere: OtherRows,
  ) {
    const { db } = owner;
    this.ids = ids;
    this.select = db.prepare<[number]>(`SELECT data FROM ${name} WHERE id = ?`).pluck();
    this.insert = db.prepare(`INSERT INTO ${name} (id, data) VALUES (?, ?)`);
    const last =
      owner.faults.tolerate(`the table of ${name}`, () =>
        this.ask(`SELECT max(id) FROM ${name} WHERE id < ?`, ID_LIMIT),
      ) ?? 0;
    const floor = counters.get(name);
    ids.skipTo(Math.max(last + 1, floor < ID_LIMIT ? floor : 0));
  }

  get nextId(): number {
    return this.ids.next;
  }

  /** The lowest id that is still pending. Every row below it has been written, or handed to another thread to write. */
  get firstPending(): number {
    const [first = this.nextId] = this.pending.keys();
    return Math.min(first, this.reserved);
  }

  get pendingRows(): DataRow[] {
    const rows: DataRow[] = [];
    this.pending.forEach((data, id) => rows.push({ table: this.name, id, data }));
    return rows;
  }

  get firstId(): number {
    if (this.elsewhere.source) return 1;
    return this.ask(`SELECT min(id) FROM ${this.name} WHERE id < ?`, ID_LIMIT) ?? this.firstPending;
  }

  /** The total size of all rows. This scans the whole table. */
  get totalBytes(): number {
    return this.bytesFrom(0);
  }

  bytesFrom(id: number): number {
    return this.ask(`SELECT total(length(data)) FROM ${this.name} WHERE id >= ?`, id) as number;
  }

  idsAfter(id: number, count: number): number[] {
    const sql = `SELECT id FROM ${this.name} WHERE id > ? AND id < ? ORDER BY id LIMIT ?`;
    return this.owner.statement(sql).pluck().all(id, ID_LIMIT, count) as number[];
  }

  /** Takes the id of the next row that `add` will get, for a row that has to know its own id. */
  reserve(): number {
    return (this.reserved = this.ids.take());
  }

  /** `data` must not change until `whenReleased` says so. */
  add(data: Uint8Array): number {
    const id = this.reserved === Infinity ? this.ids.take() : this.reserved;
    this.reserved = Infinity;
    this.pendingBytes += data.length;
    this.pending.set(id, data);
    return id;
  }

  get(id: number): Uint8Array | undefined {
    const { source } = this.elsewhere;
    return source ? source.get(this.name, id, this.getLocal(id)) : this.getLocal(id);
  }

  /** Reports a row that did not match its hash. True if asking again may bring a better copy. */
  reject(id: number): boolean {
    return this.elsewhere.source?.reject(this.name, id) ?? false;
  }

  /** True if the row is in this store. Like `getLocal`, this never asks the source. */
  has(id: number): boolean {
    if (this.pending.has(id) || this.lent.has(id)) return true;
    this.owner.beforeRead();
    return this.ask(`SELECT 1 FROM ${this.name} WHERE id = ?`, id) !== undefined;
  }

  getLocal(id: number): Uint8Array | undefined {
    const waiting =
      this.pending.get(id) ?? this.lent.get(id) ?? this.elsewhere.rescuer?.standIn(this.name, id);
    if (waiting) return Buffer.from(waiting);
    try {
      this.owner.beforeRead();
      const data = this.select.get(id);
      return data instanceof Uint8Array ? data : undefined;
    } catch (error) {
      throw explain(error);
    }
  }

  /** Returns a function that tells when the buffers of all rows added so far are no longer referenced, and so may be reused. */
  whenReleased(): () => boolean {
    const { clearings } = this;
    return () => this.clearings > clearings || this.pending.size === 0;
  }

  /** Inserts the pending rows. Call it inside a transaction, and call `clearPending` once that has committed. */
  write(): void {
    for (const [id, data] of this.pending) this.insert.run(id, data);
  }

  clearPending(): void {
    if (this.pending.size === 0) return;
    this.pending.clear();
    this.pendingBytes = 0;
    this.clearings++;
  }

  /** Drops the pending rows from `id` on. Nothing may refer to them. */
  dropPendingFrom(id: number): void {
    for (const [each, data] of this.pending) {
      if (each >= id && this.pending.delete(each)) this.pendingBytes -= data.length;
    }
  }

  /** Keeps a row readable while another thread writes it. */
  lend(id: number, data: Uint8Array): void {
    this.lent.set(id, data);
  }

  endLoan(id: number): void {
    this.lent.delete(id);
  }

  /**
   * Writes a row under an id that another copy of the volume assigned. Call `put` and `remove` inside a
   * transaction.
   */
  put(id: number, data: Uint8Array): void {
    this.owner.statement(`INSERT OR REPLACE INTO ${this.name} (id, data) VALUES (?, ?)`).run(id, data);
  }

  remove(id: number): void {
    this.owner.statement(`DELETE FROM ${this.name} WHERE id = ?`).run(id);
  }

  private ask(sql: string, id: number): number | null | undefined {
    return this.owner.statement(sql).pluck().get(id) as number | null | undefined;
  }
}
