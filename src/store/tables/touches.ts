import type { VersionNumber } from '../../format/kinds.js';
import type { Database, Statement } from '../sqlite/connection.js';
import type { Counters } from './counters.js';

const BATCH = 32768;
const PAGE = 256;

/** Which versions touched which path keys. It only speeds up queries, and can be rebuilt from the versions. */
export class Touches {
  /** Every version below this has been added. */
  indexed!: VersionNumber;
  /** The versions below this were added without the keys for their deletions, by the first release. */
  deletionsFrom!: VersionNumber;
  /** Keys and versions, in turn. */
  private pending: number[] = [];
  private writtenFrom = 0;
  private readonly insert: Statement<[number, number]>;
  private readonly selectBefore: Statement<[number, number], number>;
  private readonly selectAfter: Statement<[number, number], number>;

  constructor(
    db: Database,
    private readonly counters: Counters,
  ) {
    const select = (test: string, order: string) =>
      db
        .prepare<[number, number], number>(
          `SELECT version FROM touches WHERE key = ? AND version ${test} ? ORDER BY version ${order} LIMIT ${PAGE}`,
        )
        .pluck();
    this.insert = db.prepare('INSERT OR IGNORE INTO touches VALUES (?, ?)');
    this.selectBefore = select('<', 'DESC');
    this.selectAfter = select('>', 'ASC');
    this.abandon();
  }

  get isFull(): boolean {
    return this.pending.length >= 2 * BATCH;
  }

  get pendingCount(): number {
    return this.pending.length / 2 + Number(this.deletionsFrom !== this.writtenFrom);
  }

  add(key: number, version: VersionNumber): void {
    this.pending.push(key, version);
  }

  /** Call inside a transaction, and `written` once that has committed. */
  write(): void {
    const { pending } = this;
    for (let i = 0; i < pending.length; i += 2) this.insert.run(pending[i], pending[i + 1]);
    this.counters.set('indexed', this.indexed);
    this.counters.set('deletionsFrom', this.deletionsFrom);
    this.counters.set('deletionsTo', this.indexed);
  }

  /** Has every version count as not added. Call inside a transaction, with nothing pending. */
  restart(): void {
    this.indexed = this.deletionsFrom = 0;
    this.write();
  }

  written(): void {
    this.writtenFrom = this.deletionsFrom;
    this.pending = [];
  }

  /** Drops the batch after a failed write. Its versions count as not indexed again. */
  abandon(): void {
    this.pending = [];
    this.indexed = this.counters.get('indexed');
    const isKeptUp = this.counters.get('deletionsTo') === this.indexed;
    this.writtenFrom = this.deletionsFrom = isKeptUp ? this.counters.get('deletionsFrom') : this.indexed;
  }

  /** The written versions of a key that lie beyond `from`, nearest first. */
  *versions(key: number, from: number, backward: boolean): Generator<VersionNumber> {
    const select = backward ? this.selectBefore : this.selectAfter;
    for (let page = select.all(key, from); page.length > 0; page = select.all(key, page[page.length - 1])) {
      yield* page;
      if (page.length < PAGE) return;
    }
  }
}
