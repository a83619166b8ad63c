import type { Counters } from './counters.js';
import { explain, type Database, type Statement } from './sqlite.js';

/** Immutable byte strings under increasing ids. New ones wait in memory until the store's next transaction. */
export class BlobTable {
  pendingBytes = 0;
  private pending: Uint8Array[] = [];
  private firstPending: number;
  private readonly select: Statement<[number], unknown>;
  private readonly insert: Statement<[number, Uint8Array]>;

  constructor(db: Database, name: 'records' | 'blocks', counters: Counters) {
    this.select = db.prepare<[number]>(`SELECT data FROM ${name} WHERE id = ?`).pluck();
    this.insert = db.prepare(`INSERT INTO ${name} (id, data) VALUES (?, ?)`);
    const last = db.prepare<[], number | null>(`SELECT max(id) FROM ${name}`).pluck().get() ?? 0;
    this.firstPending = Math.max(last + 1, counters.get(name));
  }

  get nextId(): number {
    return this.firstPending + this.pending.length;
  }

  /** `data` must not change afterwards. */
  add(data: Uint8Array): number {
    this.pendingBytes += data.length;
    return this.firstPending + this.pending.push(data) - 1;
  }

  get(id: number): Uint8Array | undefined {
    if (id >= this.firstPending && id < this.nextId) return this.pending[id - this.firstPending];
    try {
      const data = this.select.get(id);
      return data instanceof Uint8Array ? data : undefined;
    } catch (error) {
      throw explain(error);
    }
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
}
