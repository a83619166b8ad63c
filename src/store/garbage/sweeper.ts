import { dataTableOf, ID_LIMIT, TABLES, type IdLimits, type Table } from '../rows.js';
import type { Database } from '../sqlite/connection.js';
import { PAGE_SIZE } from '../sqlite/schema.js';
import type { SqliteFile } from '../sqlite/sqlite-file.js';
import type { Copies } from '../tables/copies.js';
import type { Counters } from '../tables/counters.js';

/**
 * The rows to change in one transaction. On a full disk, the transaction's WAL must fit in the room that the
 * spare file frees.
 */
const ROWS = 128;
const ROWS_WHEN_FULL = 24;
const INDEX_ROWS = 1000;

/** What a sweep does to a row: true keeps it, false removes it, and bytes replace its data. */
export type Fate = true | false | Uint8Array;

/**
 * The sweep phase of garbage collection: removes dead rows and shrinks the file. Each method is a generator
 * that yields after every short transaction.
 */
export class Sweeper {
  constructor(
    private readonly db: Database,
    private readonly store: Pick<SqliteFile, 'space' | 'transact'> & {
      readonly copies: Copies;
      readonly counters: Counters;
    },
  ) {}

  private get batch(): number {
    return this.store.space.isDiskFull ? ROWS_WHEN_FULL : ROWS;
  }

  /**
   * Applies `fateOf` to each row with an id from `first` up to but not including `bound`, and yields the id that it has reached. There is no
   * yield between asking `fateOf` and acting on the answer, so a writer cannot reuse a row in between.
   */
  *sweep(table: Table, bound: number, fateOf: (id: number) => Fate, first = 1): Generator<number> {
    const { db } = this;
    const page = db
      .prepare<number[], number>(`SELECT id FROM ${table} WHERE id > ? AND id < ? ORDER BY id LIMIT ?`)
      .pluck();
    const remove = db.prepare(`DELETE FROM ${table} WHERE id = ?`);
    const update = db.prepare(`UPDATE ${table} SET data = ? WHERE id = ?`);
    for (let last = first - 1, ids; (ids = page.all(last, bound, this.batch)).length > 0;) {
      const changes = ids.flatMap((id) => {
        const fate = fateOf(id);
        return fate === true ? [] : { id, data: fate || undefined };
      });
      if (changes.length > 0) {
        const changeCopies = this.store.copies.follow(table === 'records' ? changes : []);
        this.store.transact(changes.length * { blocks: PAGE_SIZE, records: 2048, tags: 128 }[table], () => {
          for (const { id, data } of changes) {
            if (data) update.run(data, id);
            else remove.run(id);
          }
          changeCopies();
          this.store.counters.setAll({ scrubbed: 0, sweeps: this.store.counters.get('sweeps') + 1 });
        });
      }
      yield (last = ids[ids.length - 1]);
    }
  }

  /** Removes the rows whose ids are at `limits` or above. */
  *dropFrom(limits: IdLimits): Generator<number> {
    for (const table of TABLES) yield* this.sweep(table, ID_LIMIT, () => false, limits[dataTableOf(table)]);
  }

  /** Removes the entries of the deduplication index that point to dead blocks or records. */
  *sweepDedupIndex(isLive: (id: number, isNode: boolean) => boolean): Generator<number> {
    const { db } = this;
    const page = db
      .prepare<number[], number[]>(
        `SELECT key, id, offset FROM hints WHERE key > ? AND key < ${ID_LIMIT} ORDER BY key LIMIT ?`,
      )
      .raw();
    const remove = db.prepare('DELETE FROM hints WHERE key = ?');
    for (let last = -1, rows; (rows = page.all(last, INDEX_ROWS)).length > 0;) {
      [last] = rows[rows.length - 1];
      const dead = rows.filter(([, id, offset]) => !isLive(id, offset !== null));
      if (dead.length > 0) this.store.transact(3 * PAGE_SIZE, () => dead.forEach(([key]) => remove.run(key)));
      yield 0;
    }
  }

  /**
   * Moves pages from the end of the file into the free ones, so that the file shrinks. Yields the pages left.
   */
  *shrink(): Generator<number> {
    const { db } = this;
    const { space } = this.store;
    // A busy writer frees pages too, so stop at the count that there was to begin with.
    for (let left = space.freePages; left > 0 && space.freePages > 0;) {
      const { batch } = this;
      this.store.transact(2 * batch * PAGE_SIZE, () => db.exec(`PRAGMA incremental_vacuum(${batch})`));
      yield Math.max(0, (left -= batch));
    }
  }
}
