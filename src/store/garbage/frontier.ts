import type { RecordId } from '../../flexlist/node.js';
import { temporaryDatabase, type Database, type Statement } from '../sqlite/connection.js';

const IN_MEMORY = 200_000;

/**
 * The marker's work list: for each record that is still to be visited, a set of entries, each packed into a
 * number. Entries that do not fit in memory spill to a temporary database.
 */
export class Frontier {
  private entries = new Map<RecordId, Set<number>>();
  private count = 0;
  private spill:
    { db: Database; select: Statement<[number], number>; insert: Statement<[number, number]> } | undefined;

  constructor(private readonly limit = IN_MEMORY) {}

  add(record: RecordId, entry: number): void {
    let entries = this.entries.get(record);
    if (!entries) this.entries.set(record, (entries = new Set()));
    this.count -= entries.size;
    this.count += entries.add(entry).size;
    if (this.count > this.limit) this.spillSome();
  }

  take(record: RecordId): number[] {
    const entries = [...(this.entries.get(record) ?? [])];
    this.entries.delete(record);
    this.count -= entries.length;
    return this.spill ? entries.concat(this.spill.select.all(record)) : entries;
  }

  close(): void {
    this.spill?.db.close();
  }

  /** Spills the oldest entries to the database. It moves only a few at a time, so as not to stall a mount. */
  private spillSome(): void {
    if (!this.spill) {
      const db = temporaryDatabase();
      db.exec('CREATE TABLE wanted (record, entry, PRIMARY KEY (record, entry)) WITHOUT ROWID; BEGIN');
      const select = db.prepare<[number], number>('SELECT entry FROM wanted WHERE record = ?').pluck();
      this.spill = { db, select, insert: db.prepare('INSERT OR IGNORE INTO wanted VALUES (?, ?)') };
    }
    const goal = Math.max(0, this.limit - 1000);
    for (const [record, entries] of this.entries) {
      for (const entry of entries) this.spill.insert.run(record, entry);
      this.entries.delete(record);
      if ((this.count -= entries.size) <= goal) break;
    }
  }
}
