/** Rows as they pass between stores. Every copy of a volume gives a row the same id. */
import type { Store } from './store.js';

/** Ids and keys lie below this. SQLite holds larger ones than a number does, so queries leave out any stray row. */
export const ID_LIMIT = 2 ** 52;

export const TABLES = ['records', 'blocks', 'tags'] as const;
export type Table = (typeof TABLES)[number];

/** The tables that a head refers to. A tag has the id of its block. */
export type DataTable = Exclude<Table, 'tags'>;
export const DATA_TABLES = ['records', 'blocks'] as const;

export function dataTableOf(table: Table): DataTable {
  return table === 'tags' ? 'blocks' : table;
}

export interface Row {
  readonly table: Table;
  readonly id: number;
  readonly data: Uint8Array;
}

export type RowIds = Record<DataTable, number[]>;

/** For each table, the lowest id that a head cannot refer to. */
export type Marks = Readonly<Record<DataTable, number>>;

export function marksOf(head: { nextRecord: number; nextBlock: number } | undefined): Marks {
  return { records: head?.nextRecord ?? 1, blocks: head?.nextBlock ?? 1 };
}

export function bytesIn(rows: readonly Row[]): number {
  return rows.reduce((sum, { data }) => sum + data.length, 0);
}

/** Writes rows under their own ids, in one transaction. They replace any that are there. */
export function putRows(store: Store, rows: readonly Row[]): void {
  if (rows.length === 0) return;
  store.transact(bytesIn(rows), () => {
    for (const { table, id, data } of rows) store[table].put(id, data);
  });
}

/** Removes the rows from these ids on. */
export function dropRowsFrom(store: Store, marks: Marks): void {
  const { db } = store;
  store.transact(0, () => {
    for (const table of TABLES)
      db.prepare(`DELETE FROM ${table} WHERE id >= ?`).run(marks[dataTableOf(table)]);
  });
}

/** Keeps deduplication from finding the rows from these ids on. */
export function dropHintsFrom(store: Store, { records, blocks }: Marks): void {
  store.flushHints();
  store.transact(0, () => {
    store.db.prepare('DELETE FROM hints WHERE id >= iif(offset IS NULL, ?, ?)').run(blocks, records);
  });
}
