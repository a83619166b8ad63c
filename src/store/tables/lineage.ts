import { fromBinary } from '../../encoding/bytes.js';
import type { Head } from '../../format/head.js';
import { unless } from '../../util/errors.js';
import { isDamage, type Database } from '../sqlite/connection.js';
import { faultIn } from '../sqlite/structure.js';

export type HeadName = Pick<Head, 'session' | 'sequence'>;

/**
 * Records the heads that a store's head descends from. The heads of one session form one chain, so it is
 * enough to keep the last sequence number of each session. This tells a remote that merely lags behind from
 * one that another writer has advanced.
 */
export class Lineage {
  constructor(private readonly db: Database) {}

  /** Whether `head`, which is the store's, is `other` or descends from it. */
  leadsTo(other: HeadName, head: HeadName): boolean {
    if (other.session === head.session) return other.sequence <= head.sequence;
    const select = this.db
      .prepare<[Uint8Array], number>('SELECT last FROM lineage WHERE session = ?')
      .pluck();
    return other.sequence <= (unless(isDamage, () => select.get(fromBinary(other.session))) ?? -1);
  }

  /**
   * True if `head` is known not to descend from `other`: the table goes back far enough to include `other`,
   * and does not.
   */
  bypasses(other: HeadName, head: HeadName): boolean {
    const oldest = this.db.prepare<[], number | null>('SELECT min(last) FROM lineage').pluck().get();
    return (oldest ?? Infinity) <= other.sequence && !this.leadsTo(other, head) && !this.mayHaveLost(other);
  }

  /** True if damage may have taken `other` out of the table. */
  mayHaveLost(other: HeadName): boolean {
    if (faultIn(this.db, 'lineage')) return true;
    return (
      other.sequence <=
      (this.db.prepare<[], number>("SELECT last FROM lineage WHERE session = x''").pluck().get() ?? -1)
    );
  }

  /** Records that the heads up to `sequence` may be missing from the table. */
  noteLoss(sequence: number): void {
    this.add({ session: '', sequence });
  }

  /** Records a head as an ancestor. Call `add` and `clear` inside a transaction. */
  add({ session, sequence }: HeadName): void {
    this.db.prepare('INSERT OR REPLACE INTO lineage VALUES (?, ?)').run(fromBinary(session), sequence);
  }

  clear(): void {
    this.db.exec('DELETE FROM lineage');
  }
}
