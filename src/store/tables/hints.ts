import { leadingNumber, type Hash } from '../../encoding/bytes.js';
import type { Database, Statement } from '../sqlite/connection.js';

/** A block, or a node at an offset in a record. */
export interface Hint {
  readonly id: number;
  readonly offset: number | null;
}

/** Writing hints touches pages all over their table, so they are written in large batches. */
const BATCH = 32768;
const KEY_BYTES = 6;

/**
 * Where something with a given hash may already be stored. A hint is never trusted: its user reads what it
 * points to and compares. So keys can be short, and losing hints only loses deduplication.
 */
export class Hints {
  /** While garbage is being collected: sees each hint that is found, and may withhold it. */
  screen: ((hint: Hint) => boolean) | undefined;
  private readonly pending = new Map<string, Hint>();
  private readonly select: Statement<[number], Hint>;
  private readonly insert: Statement<[number, number, number | null]>;

  constructor(
    db: Database,
    private readonly beforeRead: () => void,
  ) {
    this.select = db.prepare('SELECT id, offset FROM hints WHERE key = ?');
    this.insert = db.prepare('INSERT OR REPLACE INTO hints VALUES (?, ?, ?)');
  }

  get isFull(): boolean {
    return this.pending.size >= BATCH;
  }

  get(hash: Hash): Hint | undefined {
    try {
      this.beforeRead();
      const hint =
        this.pending.get(hash.slice(0, KEY_BYTES)) ?? this.select.get(leadingNumber(hash, KEY_BYTES));
      return hint && this.screen?.(hint) === false ? undefined : hint;
    } catch {
      return undefined;
    }
  }

  set(hash: Hash, hint: Hint): void {
    this.pending.set(hash.slice(0, KEY_BYTES), hint);
  }

  get pendingCount(): number {
    return this.pending.size;
  }

  /** Call inside a transaction. The batch is dropped whether or not that commits. */
  write(): void {
    try {
      for (const key of [...this.pending.keys()].sort()) {
        const { id, offset } = this.pending.get(key) as Hint;
        this.insert.run(leadingNumber(key, KEY_BYTES), id, offset);
      }
    } finally {
      this.pending.clear();
    }
  }
}
