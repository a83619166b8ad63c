import { leadingNumber, type Hash } from '../encoding/bytes.js';
import type { Database, Statement } from './sqlite.js';

/** A block, or a node at an offset in a record. */
export interface Hint {
  readonly id: number;
  readonly offset: number | null;
}

/** Writing hints touches pages all over their table, so they are written in large batches. */
const BATCH = 65536;

/**
 * Where something with a given hash may already be stored. A hint is never trusted: its user reads what it
 * points to and compares. So keys can be short, and losing hints only loses deduplication.
 */
export class Hints {
  private readonly pending = new Map<number, Hint>();
  private readonly select: Statement<[number], Hint>;
  private readonly insert: Statement<[number, number, number | null]>;

  constructor(db: Database) {
    this.select = db.prepare('SELECT id, offset FROM hints WHERE key = ?');
    this.insert = db.prepare('INSERT OR REPLACE INTO hints VALUES (?, ?, ?)');
  }

  get isFull(): boolean {
    return this.pending.size >= BATCH;
  }

  get(hash: Hash): Hint | undefined {
    const key = leadingNumber(hash, 6);
    try {
      return this.pending.get(key) ?? this.select.get(key);
    } catch {
      return undefined;
    }
  }

  set(hash: Hash, hint: Hint): void {
    this.pending.set(leadingNumber(hash, 6), hint);
  }

  get pendingCount(): number {
    return this.pending.size;
  }

  /** Call inside a transaction. The batch is dropped whether or not that commits. */
  write(): void {
    try {
      for (const key of Float64Array.from(this.pending.keys()).sort()) {
        const { id, offset } = this.pending.get(key) as Hint;
        this.insert.run(key, id, offset);
      }
    } finally {
      this.pending.clear();
    }
  }
}
