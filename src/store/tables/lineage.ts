import { fromBinary } from '../../encoding/bytes.js';
import type { Head } from '../../format/head.js';
import type { Database } from '../sqlite/connection.js';

export type HeadName = Pick<Head, 'session' | 'sequence'>;

/**
 * The heads that a store's head descends from. The heads of one session form one chain, so it is enough to keep
 * the last of each. This is what tells a remote that lags from one that another writer has moved on.
 */
export class Lineage {
  constructor(private readonly db: Database) {}

  /** Whether `head`, which is the store's, is `other` or descends from it. */
  leadsTo(other: HeadName, head: HeadName): boolean {
    if (other.session === head.session) return other.sequence <= head.sequence;
    const select = this.db
      .prepare<[Uint8Array], number>('SELECT last FROM lineage WHERE session = ?')
      .pluck();
    return other.sequence <= (select.get(fromBinary(other.session)) ?? -1);
  }

  /** True if the table reaches back to the time of `other`, and `head` does not descend from it all the same. */
  bypasses(other: HeadName, head: HeadName): boolean {
    const oldest = this.db.prepare<[], number | null>('SELECT min(last) FROM lineage').pluck().get();
    return (oldest ?? Infinity) <= other.sequence && !this.leadsTo(other, head);
  }

  /** Call this and `clear` inside a transaction. */
  add({ session, sequence }: HeadName): void {
    this.db.prepare('INSERT OR REPLACE INTO lineage VALUES (?, ?)').run(fromBinary(session), sequence);
  }

  clear(): void {
    this.db.exec('DELETE FROM lineage');
  }
}
