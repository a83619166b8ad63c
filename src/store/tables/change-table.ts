import { describeError, isExpected } from '../../util/errors.js';
import type { Database } from '../sqlite/connection.js';
import type { TableOwner } from './table-owner.js';

const NAME = 'the change index';

/** Every row starts with this magic, so that the page scanner does not mistake it for a block. */
const MAGIC = Buffer.from('flxfchg1');

export function isChangeRow(data: Uint8Array): boolean {
  return MAGIC.equals(data.subarray(0, MAGIC.length));
}

/** The rows of the change index, in the table `changes`. It only speeds up queries, so a fault here is never thrown. */
export class ChangeTable {
  /** Once damage is found in this table, it is no longer used. */
  private isDamaged = false;

  /** `exists` is false for a reader of a store of format 1. */
  constructor(
    private readonly owner: TableOwner,
    private readonly exists: boolean,
  ) {}

  get ids(): number[] {
    return this.attempt((db) => db.prepare<[], number>('SELECT id FROM changes').pluck().all()) ?? [];
  }

  get(id: number): Buffer | undefined {
    const data = this.attempt((db) => db.prepare('SELECT data FROM changes WHERE id = ?').pluck().get(id));
    return data instanceof Buffer && isChangeRow(data) ? data.subarray(MAGIC.length) : undefined;
  }

  put(id: number, data: Uint8Array): void {
    const row = Buffer.concat([MAGIC, data]);
    this.write(row.length, 'INSERT OR REPLACE INTO changes VALUES (?, ?)', id, row);
  }

  remove(id: number): void {
    this.write(0, 'DELETE FROM changes WHERE id = ?', id);
  }

  private write(bytes: number, sql: string, ...values: unknown[]): void {
    this.attempt((db) => this.owner.transact(bytes, () => db.prepare(sql).run(...values)));
  }

  private attempt<Result>(work: (db: Database) => Result): Result | undefined {
    const { db, faults, warn } = this.owner;
    try {
      return this.exists && !this.isDamaged ? work(db) : undefined;
    } catch (error) {
      if (!isExpected(error)) throw error;
      this.isDamaged = faults.noteError(NAME, error);
      if (!this.isDamaged) warn(`cannot use ${NAME}: ${describeError(error)}`);
      return undefined;
    }
  }
}
