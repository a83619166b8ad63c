import type { Counters } from './counters.js';
import { explain, type Database, type Statement } from './sqlite.js';

/** Immutable byte strings under increasing ids. New ones wait in memory until the store's next transaction. */
export class BlobTable {
  pendingBytes = 0;
  private pending: Uint8Array[] = [];
  /** Every id below this has been written. */
  firstPending: number;
  private readonly select: Statement<[number], unknown>;
  private readonly insert: Statement<[number, Uint8Array]>;

  constructor(
    private readonly db: Database,
    private readonly name: 'records' | 'blocks',
    counters: Counters,
    private readonly beforeRead: () => void,
  ) {
    this.select = db.prepare<[number]>(`SELECT data FROM ${name} WHERE id = ?`).pluck();
    this.insert = db.prepare(`INSERT INTO ${name} (id, data) VALUES (?, ?)`);
    const last = this.ask('max(id)') ?? 0;
    this.firstPending = Math.max(last + 1, counters.get(name));
  }

  get nextId(): number {
    return this.firstPending + this.pending.length;
  }

  get firstId(): number {
    return this.ask('min(id)') ?? this.firstPending;
  }

  /** Reads the whole table's leaves. */
  get totalBytes(): number {
    return this.ask('sum(length(data))') ?? 0;
  }

  /** `data` must not change until it is written. */
  add(data: Uint8Array): number {
    this.pendingBytes += data.length;
    return this.firstPending + this.pending.push(data) - 1;
  }

  get(id: number): Uint8Array | undefined {
    if (id >= this.firstPending && id < this.nextId) return Buffer.from(this.pending[id - this.firstPending]);
    try {
      this.beforeRead();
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

  /** Call inside a transaction, and `written` once that has committed. */
  write(): void {
    let id = this.firstPending;
    for (const data of this.pending) this.insert.run(id++, data);
  }

  written(): void {
    this.firstPending = this.nextId;
    this.pending = [];
    this.pendingBytes = 0;
  }

  private ask(aggregate: string): number | null | undefined {
    return this.db.prepare<[], number | null>(`SELECT ${aggregate} FROM ${this.name}`).pluck().get();
  }
}
