import { leadingNumber, type Hash } from '../../encoding/bytes.js';
import { describeError } from '../../util/errors.js';
import { isInRange, type DedupEntry, type IdRange } from '../rows.js';
import type { Statement } from '../sqlite/connection.js';
import type { TableOwner } from './table-owner.js';

/** Entries are written in large batches, because they land on pages all over their table. */
const BATCH = 32768;
const KEY_BYTES = 6;
const NAME = 'the deduplication index';

/** Entries in a form that is cheap to send to another thread: a key, an id and an offset or -1 for each. */
export type PackedEntries = Float64Array;

/**
 * The deduplication index, in the table `hints`: where something with a given hash may already be stored. An
 * entry is never trusted, since its user reads what it points to and compares. So keys can be short, and a
 * fault here costs only deduplication and is never thrown.
 */
export class DedupIndex {
  private pending = new Map<number, DedupEntry>();
  /** Entries that another thread is writing. */
  private lent: Map<number, DedupEntry> | undefined;
  /** After damage in this table, nothing more is written to it. */
  private isDamaged = false;
  private avoided: IdRange | undefined;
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
      const key = leadingNumber(hash, KEY_BYTES);
      const entry = this.pending.get(key) ?? this.lent?.get(key) ?? this.select.get(key);
      const isAvoided =
        entry &&
        this.avoided &&
        isInRange(this.avoided, entry.offset === null ? 'blocks' : 'records', entry.id);
      return entry && !isAvoided && this.mayReuse(entry) ? entry : undefined;
    } catch (error) {
      this.isDamaged ||= this.owner.faults.noteError(NAME, error);
      return undefined;
    }
  }

  set(hash: Hash, entry: DedupEntry): void {
    this.pending.set(leadingNumber(hash, KEY_BYTES), entry);
  }

  /** Writes the pending entries, or drops them if that fails. */
  flush(): void {
    if (this.pending.size === 0) return;
    this.write(this.lend());
    this.endLoan();
  }

  /** Hands over the pending entries, so that any thread can `write` them. Lookups still find them until `endLoan`. */
  lend(): PackedEntries {
    const packed = new Float64Array(3 * this.pending.size);
    let at = 0;
    for (const [key, { id, offset }] of this.pending) {
      packed[at++] = key;
      packed[at++] = id;
      packed[at++] = offset ?? -1;
    }
    [this.lent, this.pending] = [this.pending, new Map<number, DedupEntry>()];
    return packed;
  }

  endLoan(): void {
    this.lent = undefined;
  }

  write(packed: PackedEntries): void {
    const { owner } = this;
    if (this.isDamaged) return;
    const starts = Uint32Array.from({ length: packed.length / 3 }, (_, index) => 3 * index);
    try {
      owner.transact(starts.length * 256, () => {
        for (const at of starts.sort((a, b) => packed[a] - packed[b]))
          this.insert.run(packed[at], packed[at + 1], packed[at + 2] < 0 ? null : packed[at + 2]);
      });
    } catch (error) {
      this.isDamaged = owner.faults.noteError(NAME, error);
      if (!this.isDamaged) owner.warn(`cannot write ${NAME}: ${describeError(error)}`);
    }
  }

  /** Runs work during which no lookup finds a row whose id is in a range. */
  async avoiding<Result>(range: IdRange, work: () => Promise<Result>): Promise<Result> {
    this.avoided = range;
    return work().finally(() => (this.avoided = undefined));
  }
}
