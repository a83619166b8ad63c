/** A pack is an immutable object in a bucket: rows in order of table and id, followed by an index of them. */
import { Reader } from '../../encoding/reader.js';
import { Writer } from '../../encoding/writer.js';
import { isThinned } from '../../store/nodes/spans.js';
import { TABLES, type Row, type Table } from '../../store/rows.js';

export const PACK_BYTES = 16 * 2 ** 20;

/** The most rows in a pack. This keeps the index cheap to fetch even when the rows are small. */
export const PACK_ROWS = 16_384;

/** Where a row lies in its pack. */
export interface Slot {
  readonly offset: number;
  readonly length: number;
  readonly isThinned: boolean;
}

export type PackIndex = Record<Table, Map<number, Slot>>;

/**
 * The range of ids that one table has in a pack, or under a page. `whole` means that every id in the range is
 * present, and no record is thinned.
 */
export interface Span {
  readonly first: number;
  readonly last: number;
  readonly whole: boolean;
}

export type Spans = Partial<Record<Table, Span>>;

/** Splits sorted rows into runs of consecutive ids. */
function runsOf(rows: readonly Row[]): Row[][] {
  const runs: Row[][] = [];
  for (const row of rows) {
    const run = runs.at(-1);
    if (run?.at(-1)?.id === row.id - 1) run.push(row);
    else runs.push([row]);
  }
  return runs;
}

export function encodePack(given: readonly Row[]) {
  const index = new Writer();
  const parts: Uint8Array[] = [];
  const spans: Spans = {};
  for (const table of TABLES) {
    const byId = new Map(given.filter((row) => row.table === table).map((row) => [row.id, row]));
    const rows = [...byId.values()].sort((a, b) => a.id - b.id);
    const thinned = (data: Uint8Array) => table === 'records' && isThinned(data);
    const runs = runsOf(rows);
    let end = 0;
    index.list(runs, (run) => {
      // A run whose rows all have one size, as block tags do, stores that size only once.
      const isEven = run.every(({ data }) => data.length === run[0].data.length && !thinned(data));
      index.uint(run[0].id - end).uint(2 * run.length + Number(isEven));
      for (const { data } of isEven ? [run[0]] : run)
        index.uint(table === 'records' ? 2 * data.length + Number(thinned(data)) : data.length);
      end = run[0].id + run.length;
    });
    for (const { data } of rows) parts.push(data);
    if (rows.length > 0)
      spans[table] = {
        first: rows[0].id,
        last: end - 1,
        whole: runs.length === 1 && !rows.some(({ data }) => thinned(data)),
      };
  }
  const bytes = Buffer.concat([...parts, index.view()]);
  return { bytes, indexOffset: bytes.length - index.length, spans };
}

export function decodePackIndex(bytes: Uint8Array): PackIndex {
  const input = new Reader(bytes);
  const index: PackIndex = { records: new Map(), blocks: new Map(), tags: new Map() };
  let offset = 0;
  for (const table of TABLES) {
    let id = 0;
    input.list(() => {
      id += input.uint();
      const run = input.uint();
      const even = run % 2 === 1 ? input.uint() : undefined;
      for (let count = Math.floor(run / 2); count > 0 && index[table].size < 2 * PACK_ROWS; count--) {
        const size = even ?? input.uint();
        const length = table === 'records' ? Math.floor(size / 2) : size;
        index[table].set(id++, { offset, length, isThinned: table === 'records' && size % 2 === 1 });
        offset += length;
      }
    });
  }
  return index;
}
