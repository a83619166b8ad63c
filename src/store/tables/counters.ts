import type { Database, Statement } from '../sqlite/connection.js';

/**
 * `records` and `blocks` are floors for new ids. `indexed` is the first version that `touches` lacks. It has the
 * deletions of those from `deletionsFrom` on, provided that `deletionsTo` has kept up with `indexed`.
 * `tagKey` is the id of the key behind the tags, and `tagged` the first block that has none. `partial` is 1 in a cache.
 * On a server, `uploader` is the writer whose rows lie beyond the head, and `collected` the head's removals at the last gc.
 */
export type CounterName =
  | 'records'
  | 'blocks'
  | 'indexed'
  | 'deletionsFrom'
  | 'deletionsTo'
  | 'tagKey'
  | 'tagged'
  | 'partial'
  | 'uploader'
  | 'collected';

/** Unsigned bookkeeping. A missing counter is 0. */
export class Counters {
  private readonly select: Statement<[string], number>;
  private readonly upsert: Statement<[string, number]>;

  constructor(db: Database) {
    this.select = db.prepare<[string], number>('SELECT value FROM counters WHERE name = ?').pluck();
    this.upsert = db.prepare('INSERT OR REPLACE INTO counters VALUES (?, ?)');
  }

  get(name: CounterName): number {
    return this.select.get(name) ?? 0;
  }

  set(name: CounterName, value: number): void {
    this.upsert.run(name, value);
  }
}
