/** Rows as they pass between stores. Every copy of a volume gives a row the same id. */

/**
 * Valid ids and keys lie below this limit. SQLite can hold integers too large for a JavaScript number, so
 * queries use the limit to skip any stray row.
 */
export const ID_LIMIT = 2 ** 52;

export const TABLES = ['records', 'blocks', 'tags'] as const;
export type Table = (typeof TABLES)[number];

/** The tables that a head refers to. The table `tags` holds block tags, each under the id of its block. */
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

export interface DataRow extends Row {
  readonly table: DataTable;
}

export type RowIds = Record<DataTable, number[]>;

/** For each table, the lowest id that a head cannot refer to. */
export type IdLimits = Readonly<Record<DataTable, number>>;

export function idLimitsOf(head: { nextRecord: number; nextBlock: number } | undefined): IdLimits {
  return { records: head?.nextRecord ?? 1, blocks: head?.nextBlock ?? 1 };
}

/** In each table, the ids from one limit up to another. */
export interface IdRange {
  readonly from: IdLimits;
  readonly to: IdLimits;
}

export function isInRange({ from, to }: IdRange, table: DataTable, id: number): boolean {
  return from[table] <= id && id < to[table];
}

export function isAbove(a: IdLimits, b: IdLimits): boolean {
  return a.records > b.records || a.blocks > b.blocks;
}

export function lowerLimits(a: IdLimits, b: IdLimits): IdLimits {
  return { records: Math.min(a.records, b.records), blocks: Math.min(a.blocks, b.blocks) };
}

export function bytesIn(rows: readonly Row[]): number {
  return rows.reduce((sum, { data }) => sum + data.length, 0);
}

/** Where something is stored: a block's id, or a record's id and the offset of a node in it. */
export interface DedupEntry {
  readonly id: number;
  readonly offset: number | null;
}
