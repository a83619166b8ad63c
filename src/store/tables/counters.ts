import type { Statement } from '../sqlite/connection.js';
import type { TableOwner } from './table-owner.js';

/**
 * The names of the counters:
 *
 * - `records`, `blocks`: the lowest id that a new row of that table may take.
 * - `indexed`: the first version that the path index lacks.
 * - `indexedSum`, `touches …`: the checksums of `indexed`, and of each section of the path index.
 * - `tagKey`: the id of the key that made the block tags.
 * - `tagged`: the first block that has no block tag.
 * - `batch`: the number of the last batch of the save pipeline that the store holds.
 * - `replayed`: the id of the last intent log that was replayed.
 * - `partial`: 1 in a cache.
 * - `fetchedFrom`, `fetchedTo`: a hash of the URL that a pull last fetched from, and the block id up to which it made room.
 * - `uploader`: on a server, the writer that uploaded the rows above the head's id limits.
 * - `collected`: on a server, the head's `removals` at the last garbage collection.
 * - `discarded`: what the head said that ignored files had discarded, at the last garbage collection.
 * - `erased`: the head's `removals` when the store's files were last erased.
 * - `scrubbed`: 1 if no row has been removed since then.
 * - `sweeps`: how many transactions have removed garbage.
 * - `changesChecked`: one more than the head's `removals` when the change index was last checked in full.
 */
export type CounterName =
  | 'records'
  | 'blocks'
  | 'indexed'
  | 'indexedSum'
  | `touches ${number} ${number}`
  | 'tagKey'
  | 'tagged'
  | 'batch'
  | 'replayed'
  | 'partial'
  | 'fetchedFrom'
  | 'fetchedTo'
  | 'uploader'
  | 'collected'
  | 'discarded'
  | 'erased'
  | 'scrubbed'
  | 'sweeps'
  | 'changesChecked';

export type CounterValues = Partial<Record<CounterName, number>>;

/** Named numbers for bookkeeping, which no signature covers. A counter that is missing or cannot be read is 0. */
export class Counters {
  private readonly select: Statement<[string], number>;

  constructor(private readonly owner: TableOwner) {
    this.select = owner.db.prepare<[string], number>('SELECT value FROM counters WHERE name = ?').pluck();
  }

  get(name: CounterName): number {
    const value = this.owner.faults.tolerate('the table of counters', () => this.select.get(name));
    return typeof value === 'number' ? value : 0;
  }

  set(name: CounterName, value: number): void {
    this.owner.statement('INSERT OR REPLACE INTO counters VALUES (?, ?)').run(name, value);
  }

  setAll(values: CounterValues): void {
    for (const [name, value] of Object.entries(values)) this.set(name as CounterName, value as number);
  }
}

/** The intent log has 48 bits for the number of a batch, and the pipeline counts from 0 again at this one. */
export const BATCH_LIMIT = 2 ** 47;

/** What stands in for lost counters. A replay must not drop acknowledged saves for want of `batch`. */
export function countersAfterLoss(isCache: boolean): CounterValues {
  return { batch: BATCH_LIMIT, partial: Number(isCache) };
}
