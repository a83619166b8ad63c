/**
 * The rows of an upload that take the place of rows which the present head needs, because a merge has renumbered them. They wait in
 * a temporary file, and go into the store in the same transaction as the new head. So the store is whole at every moment.
 */
import { dataTableOf, type IdRange, isInRange, type Row, type Table } from '../store/rows.js';
import { temporaryDatabase } from '../store/sqlite/connection.js';
import type { Store } from '../store/store.js';

export class Replacements {
  bytes = 0;
  private readonly db = temporaryDatabase();

  constructor(
    private readonly store: Store,
    readonly range: IdRange,
  ) {
    this.db.exec('CREATE TABLE rows (name, id, data, PRIMARY KEY (name, id)); BEGIN');
  }

  covers(table: Table, id: number): boolean {
    return isInRange(this.range, dataTableOf(table), id);
  }

  add({ table, id, data }: Row): void {
    this.db.prepare('INSERT OR REPLACE INTO rows VALUES (?, ?, ?)').run(table, id, data);
    this.bytes += data.length;
  }

  /** A table as it will be. The store's own rows in the range count as missing. */
  table(name: Table): { get(id: number): Uint8Array | undefined } {
    const select = this.db
      .prepare<[Table, number], Uint8Array>('SELECT data FROM rows WHERE name = ? AND id = ?')
      .pluck();
    return { get: (id) => (this.covers(name, id) ? select.get(name, id) : this.store.table(name).get(id)) };
  }

  /** Prepares the change of the store. Call the returned function in the transaction that writes the head. */
  prepare(): () => void {
    const { store, db } = this;
    const select = db.prepare<[Table], Row>('SELECT name AS "table", id, data FROM rows WHERE name = ?');
    const changeCopies = store.copies.follow(select.all('records'));
    return () => {
      for (const { id, data } of select.iterate('blocks')) {
        store.blocks.put(id, data);
        store.blockTags.remove(id);
      }
      for (const name of ['records', 'tags'] as const)
        for (const { id, data } of select.iterate(name)) store.table(name).put(id, data);
      changeCopies();
      // Readers may be following the rows that are gone.
      store.counters.setAll({ scrubbed: 0, sweeps: store.counters.get('sweeps') + 1 });
    };
  }

  close(): void {
    this.db.close();
  }
}
