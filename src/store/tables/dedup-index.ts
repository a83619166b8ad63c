import { leadingNumber, type Hash } from '../../encoding/bytes.js';
import { describeError } from '../../util/errors.js';
import type { IdLimits } from '../rows.js';
import type { Statement } from '../sqlite/connection.js';
import type { TableOwner } from './table-owner.js';

/** Where something is stored: a block's id, or a record's id and the offset of a node in it. */
export interface DedupEntry {
  readonly id: number;
  readonly offset: number | null;
}

/** Entries are written in large batches, because they land on pages all over their table. */
const BATCH = 32768;
const KEY_BYTES = 6;

/**
 * The deduplication index, in the table `hints`: where something with a given hash may already be stored. An
 * entry is never trusted, since its user reads what it points to and compares. So keys can be short, and a
 * fault here costs only deduplication and is never thrown.
 */
export class DedupIndex {
  private readonly pending = new Map<string, DedupEntry>();
  private readonly select: Statement<[number], DedupEntry>;
  private readonly insert: Statement<[number, number, number | null]>;

  /** `mayReuse` is asked about each entry that a lookup finds. If it returns false, the lookup misses. */
  constructor(
    private readonly owner: TableOwner,
    private readonly mayReuse: (entry: DedupEntry) => boolean,
  ) {
    this.select = owner.db.prepare('SELECT id, offset FROM hints WHERE key = ?');
    this.insert = owner.db.prepare('INSERT OR REPLACE INTO hints VALUES (?, ?, ?)');
  }

  get isFull(): boolean {
    return this.pending.size >= BATCH;
  }

  get(hash: Hash): DedupEntry | undefined {
    try {
      this.owner.beforeRead();
      const entry =
        this.pending.get(hash.slice(0, KEY_BYTES)) ?? this.select.get(leadingNumber(hash, KEY_BYTES));
      return entry && this.mayReuse(entry) ? entry : undefined;
    } catch {
      return undefined;
    }
  }

  set(hash: Hash, entry: DedupEntry): void {
    this.pending.set(hash.slice(0, KEY_BYTES), entry);
  }

  /** Writes the pending entries, or drops them if that fails. */
  flush(): void {
    const { pending, owner } = this;
    if (pending.size === 0) return;
    try {
      owner.transact(pending.size * 256, () => {
        for (const key of [...pending.keys()].sort()) {
          const { id, offset } = pending.get(key) as DedupEntry;
          this.insert.run(leadingNumber(key, KEY_BYTES), id, offset);
        }
      });
    } catch (error) {
      owner.warn(`cannot write the deduplication index: ${describeError(error)}`);
    }
    pending.clear();
  }

  /** Keeps deduplication from finding the rows whose ids are at `limits` or above. */
  dropFrom({ records, blocks }: IdLimits): void {
    const { owner } = this;
    this.flush();
    owner.transact(0, () => {
      owner.db.prepare('DELETE FROM hints WHERE id >= iif(offset IS NULL, ?, ?)').run(blocks, records);
    });
  }
}
