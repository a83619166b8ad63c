import type { RowSource } from '../row-source.js';
import { ID_LIMIT, type DataTable } from '../rows.js';
import { explain, type Statement } from '../sqlite/connection.js';
import type { Counters } from './counters.js';
import type { TableOwner } from './table-owner.js';

/**
 * The table of blocks or of records: immutable byte strings under increasing ids. New rows wait in memory
 * until the store's next flush.
 */
export class BlobTable {
  pendingBytes = 0;
  private pending: Uint8Array[] = [];
  /** Every id below this has been written. */
  firstPending: number;
  private readonly select: Statement<[number], unknown>;
  private readonly insert: Statement<[number, Uint8Array]>;
  private readonly statements = new Map<string, Statement<unknown[]>>();

  constructor(
    private readonly owner: TableOwner,
    private readonly name: DataTable,
    counters: Counters,
    private readonly source: () => RowSource | undefined,
  ) {
    const { db } = owner;
    this.select = db.prepare<[number]>(`SELECT data FROM ${name} WHERE id = ?`).pluck();
    this.insert = db.prepare(`INSERT INTO ${name} (id, data) VALUES (?, ?)`);
    const last = this.ask('max(id)') ?? 0;
    const floor = counters.get(name);
    this.firstPending = Math.max(last + 1, floor < ID_LIMIT ? floor : 0);
  }

  get nextId(): number {
    return this.firstPending + this.pending.length;
  }

  get firstId(): number {
    if (this.source()) return 1;
    return this.ask('min(id)') ?? this.firstPending;
  }

  /** The total size of all rows. This scans the whole table. */
  get totalBytes(): number {
    return this.bytesFrom(0);
  }

  bytesFrom(id: number): number {
    return this.prepared('SELECT total(length(data)) FROM # WHERE id >= ?').pluck().get(id) as number;
  }

  idsAfter(id: number, count: number): number[] {
    return this.prepared('SELECT id FROM # WHERE id > ? AND id < ? ORDER BY id LIMIT ?')
      .pluck()
      .all(id, ID_LIMIT, count) as number[];
  }

  /** `data` must not change until it is written. */
  add(data: Uint8Array): number {
    this.pendingBytes += data.length;
    return this.firstPending + this.pending.push(data) - 1;
  }

  get(id: number): Uint8Array | undefined {
    const source = this.source();
    return source ? source.get(this.name, id, this.getLocal(id)) : this.getLocal(id);
  }

  /** Reports a row that did not match its hash. True if asking again may bring a better copy. */
  reject(id: number): boolean {
    return this.source()?.reject(this.name, id) ?? false;
  }

  /** True if the row is in this store. Like `getLocal`, this never asks the source. */
  has(id: number): boolean {
    if (id >= this.firstPending && id < this.nextId) return true;
    this.owner.beforeRead();
    return this.prepared('SELECT 1 FROM # WHERE id = ?').get(id) !== undefined;
  }

  getLocal(id: number): Uint8Array | undefined {
    if (id >= this.firstPending && id < this.nextId) return Buffer.from(this.pending[id - this.firstPending]);
    try {
      this.owner.beforeRead();
      const data = this.select.get(id);
      return data instanceof Uint8Array ? data : undefined;
    } catch (error) {
      throw explain(error);
    }
  }

  whenWritten(): () => boolean {
    const { nextId } = this;
    return () => this.firstPending >= nextId;
  }

  /** Inserts the pending rows. Call it inside a transaction, and call `written` once that has committed. */
  write(): void {
    let id = this.firstPending;
    for (const data of this.pending) this.insert.run(id++, data);
  }

  written(): void {
    this.firstPending = this.nextId;
    this.pending = [];
    this.pendingBytes = 0;
  }

  /**
   * Writes a row under an id that another copy of the volume assigned. Call `put` and `remove` inside a
   * transaction.
   */
  put(id: number, data: Uint8Array): void {
    this.prepared('INSERT OR REPLACE INTO # (id, data) VALUES (?, ?)').run(id, data);
  }

  remove(id: number): void {
    this.prepared('DELETE FROM # WHERE id = ?').run(id);
  }

  /** Makes new rows take ids of at least `id`. No rows may be pending. */
  skipTo(id: number): void {
    this.firstPending = Math.max(id, this.firstPending);
  }

  private prepared(sql: string): Statement<unknown[]> {
    let statement = this.statements.get(sql);
    if (!statement)
      this.statements.set(sql, (statement = this.owner.db.prepare(sql.replace('#', this.name))));
    return statement;
  }

  private ask(aggregate: string): number | null | undefined {
    return this.owner.db
      .prepare<[], number | null>(`SELECT ${aggregate} FROM ${this.name} WHERE id < ${ID_LIMIT}`)
      .pluck()
      .get();
  }
}
