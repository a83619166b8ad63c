import type { VersionNumber } from '../../format/kinds.js';
import { DamageError, describeError } from '../../util/errors.js';
import type { Statement } from '../sqlite/connection.js';
import type { Counters } from './counters.js';
import type { TableOwner } from './table-owner.js';

const BATCH = 32768;
const PAGE = 256;
const NAME = 'the path index';

/**
 * The rows of the path index, in the table `touches`: which versions changed which keys. It only speeds up
 * queries, and can be rebuilt from the versions, so a fault in writing it is never thrown.
 */
export class PathTable {
  /** After damage in this table, nothing more is written to it, and queries yield every version. */
  isDamaged = false;
  private next: VersionNumber = 0;
  private firstWithDeletions: VersionNumber = 0;
  /** The rows that are not written yet, as [key, version, key, version, ...]. */
  private pending: number[] = [];
  private writtenFrom = 0;
  private readonly insert: Statement<[number, number]>;
  private readonly selectBefore: Statement<[number, number], number>;
  private readonly selectAfter: Statement<[number, number], number>;
  private readonly selectBelowKey: Statement<[number], unknown[]>;
  private readonly selectNeighbours: Statement<[number, number], unknown[]>[];

  constructor(
    private readonly owner: TableOwner,
    private readonly counters: Counters,
  ) {
    const { db } = owner;
    const select = (test: string, order: string) =>
      db
        .prepare<[number, number], number>(
          `SELECT version FROM touches WHERE key = ? AND version ${test} ? ORDER BY version ${order} LIMIT ${PAGE}`,
        )
        .pluck();
    this.insert = db.prepare('INSERT OR IGNORE INTO touches VALUES (?, ?)');
    this.selectBefore = select('<', 'DESC');
    this.selectAfter = select('>', 'ASC');
    this.selectBelowKey = db
      .prepare<[number], unknown[]>(
        'SELECT * FROM touches WHERE key < ? ORDER BY key DESC, version DESC LIMIT 2',
      )
      .raw();
    this.selectNeighbours = [
      '< (?, ?) ORDER BY key DESC, version DESC',
      '> (?, ?) ORDER BY key, version',
    ].map((rest) =>
      db
        .prepare<[number, number], unknown[]>(`SELECT * FROM touches WHERE (key, version) ${rest} LIMIT 3`)
        .raw(),
    );
    this.reload();
  }

  /** The first version that has not been added. */
  get indexed(): VersionNumber {
    return this.next;
  }

  /** The first version that queries do not see, because it has not been added or is still pending. */
  get written(): VersionNumber {
    return this.counters.get('indexed');
  }

  /**
   * The first version whose deletions are indexed. Earlier versions were indexed by a release that left out
   * the keys for deletions.
   */
  get deletionsFrom(): VersionNumber {
    return this.firstWithDeletions;
  }

  add(key: number, version: VersionNumber): void {
    this.pending.push(key, version);
  }

  /** Records how far the index reaches now. */
  advance({ indexed = this.next, deletionsFrom = this.firstWithDeletions }): void {
    this.next = indexed;
    this.firstWithDeletions = deletionsFrom;
  }

  /** Writes the pending rows if there are many. Like `flush`, call it only when their versions are in the store. */
  flushIfFull(): void {
    if (this.pending.length >= 2 * BATCH) this.flush();
  }

  /** Writes the pending rows. If that fails they are dropped, and their versions count as not added. */
  flush(): void {
    if (this.pending.length === 0 && this.firstWithDeletions === this.writtenFrom) return;
    try {
      if (!this.isDamaged) this.owner.transact(32 * this.pending.length, () => this.write());
      this.writtenFrom = this.firstWithDeletions;
      this.pending = [];
    } catch (error) {
      this.reload();
      this.isDamaged = this.owner.faults.noteError(NAME, error);
      if (!this.isDamaged) this.owner.warn(`cannot write ${NAME}: ${describeError(error)}`);
    }
  }

  /** Drops the pending rows, and goes on from what the store holds. If that cannot be read, indexing starts again. */
  reload(): void {
    const { counters } = this;
    this.pending = [];
    try {
      this.next = this.written;
      const hasKeptUp = counters.get('deletionsTo') === this.next;
      this.writtenFrom = this.firstWithDeletions = hasKeptUp ? counters.get('deletionsFrom') : this.next;
    } catch (error) {
      this.next = this.writtenFrom = this.firstWithDeletions = 0;
      this.owner.warn(`cannot read the path index: ${describeError(error)}`);
    }
  }

  /** Makes every version count as not added. Call inside a transaction. */
  restart(): void {
    this.next = this.firstWithDeletions = 0;
    this.pending = [];
    this.write();
  }

  /** Removes the rows of the versions from `first` on, which then count as not added. */
  dropFrom(first: VersionNumber): void {
    const { owner } = this;
    this.flush();
    this.next = Math.min(this.next, first);
    this.writtenFrom = this.firstWithDeletions = Math.min(this.firstWithDeletions, first);
    owner.transact(0, () => this.write());
    const remove = () => owner.db.prepare('DELETE FROM touches WHERE version >= ?').run(first);
    owner.faults.tolerate(NAME, () => owner.transact(0, remove));
  }

  /**
   * Yields the written versions of a key that come after `from`, or before it if `backward`, nearest first.
   */
  *versions(key: number, from: number, backward: boolean): Generator<VersionNumber, undefined> {
    for (let page = this.pageOf(key, from, backward); page; page = this.pageOf(key, from, backward)) {
      yield* page;
      if (page.length < PAGE) return;
      from = page[PAGE - 1];
    }
    const { written } = this;
    if (backward) for (let number = Math.min(from, written) - 1; number >= 0; number--) yield number;
    else for (let number = from + 1; number < written; number++) yield number;
  }

  /**
   * The next versions of a key, or undefined if the table is damaged. SQLite takes zeroed cells for rows of NULLs and
   * passes over them, so the rows on both sides are checked too.
   */
  private pageOf(key: number, from: number, backward: boolean): VersionNumber[] | undefined {
    const { written } = this;
    const read = () => {
      const page = (backward ? this.selectBefore : this.selectAfter).all(key, from);
      const ends = [from, page.at(-1) ?? from].flatMap((version) =>
        this.selectNeighbours.flatMap((select) => select.all(key, version).flat()),
      );
      // A comparison of pairs can pass over such rows too, and one of the key alone does not. The nearest may be zeroed in part.
      const below = this.selectBelowKey.all(key).flat();
      const beyond = this.selectNeighbours[backward ? 0 : 1].all(key, page.at(-1) ?? from);
      // The committer may have added newer rows since the page was read.
      const isCutShort =
        page.length < PAGE &&
        beyond.some(([other, version]) => other === key && (version as number) < written);
      if (isCutShort || ![...page, ...ends, ...below].every(Number.isInteger))
        throw new DamageError('a row is malformed');
      return page;
    };
    const page = this.isDamaged ? undefined : this.owner.faults.tolerate(NAME, read);
    this.isDamaged = !page;
    return page;
  }

  private write(): void {
    const { pending, counters } = this;
    for (let i = 0; i < pending.length; i += 2) this.insert.run(pending[i], pending[i + 1]);
    counters.set('indexed', this.next);
    counters.set('deletionsFrom', this.firstWithDeletions);
    counters.set('deletionsTo', this.next);
  }
}
