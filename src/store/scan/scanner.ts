/**
 * The page scanner: finds the rows of a store that SQLite cannot, because a page on the way to them is damaged. It
 * vouches for nothing, so its callers check each row against a hash, a checksum or a signature.
 */
import { Reader } from '../../encoding/reader.js';
import { HEAD_MAGIC, readSignedHead, type SignedHead } from '../../format/head.js';
import { Kind } from '../../format/kinds.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { unlessDamaged } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { piecesIn } from '../nodes/piece.js';
import { isBundle } from '../tables/bundle.js';
import { isChangeRow } from '../tables/change-table.js';
import {
  cellsIn,
  childrenIn,
  isLeaf,
  startOfBlob,
  valuesOf,
  type Cell,
  type Child,
  type Value,
} from './cells.js';
import { PageFile } from './page-file.js';
import { PageType, typesOfPages } from './pointer-map.js';

/** The root page of each table. SQLite gives them out in the order of `MIGRATIONS`, so the schema need not be readable. */
const ROOTS = { head: 3, records: 4, blocks: 5, tags: 6, hints: 9, copies: 11, changes: 12 };
export type ScannedTable = keyof typeof ROOTS;

const FREE_OR_OVERFLOW: number[] = [PageType.free, PageType.firstOverflow, PageType.laterOverflow];

const BLOCK_TAG_BYTES = 16;
/** The highest kind of node. A record starts with a node's kind, so a row that starts with a higher byte is not a record. */
const LAST_KIND = Math.max(...Object.values(Kind));

/** A leaf page that cannot be reached from any table's root page, with the range of its ids. */
interface DetachedPage {
  readonly page: number;
  readonly first: number;
  readonly last: number;
}

export interface ScannedRow {
  readonly id: number;
  /** Undefined if the row cannot be read. */
  values(): Value[] | undefined;
}

/** The column `data` of a row of any table but `head` and `hints`. */
export function dataOf(row: ScannedRow): Buffer | undefined {
  const data = row.values()?.at(0);
  return data instanceof Uint8Array ? data : undefined;
}

/** Guesses which table a detached page belongs to, from the content of a few of its rows. `read` reads one row in full. */
function tableOf(cells: readonly Cell[], read: (cell: Cell) => Buffer | undefined): ScannedTable {
  const samples = [...new Set([cells[0], cells[cells.length >> 1], cells[cells.length - 1]])];
  const blobs = samples.flatMap((cell) => startOfBlob(cell) ?? []);
  if (blobs.length === 0) return 'hints';
  if (blobs.some(isBundle)) return 'copies';
  if (blobs.some(isChangeRow)) return 'changes';
  if (blobs.every((data) => data.length === BLOCK_TAG_BYTES)) return 'tags';
  const isRecord = (cell: Cell) => {
    const data = (startOfBlob(cell)?.[0] ?? Infinity) <= LAST_KIND && read(cell);
    return data && piecesIn(data, Number.MAX_SAFE_INTEGER);
  };
  return 2 * samples.filter(isRecord).length > blobs.length ? 'records' : 'blocks';
}

/** The children that may hold `id`: first by their own keys, and then by their neighbours', in case a key is damaged. */
function childrenFor(children: readonly Child[], id: number): number[] {
  const lastAt = (index: number) => (index < 0 ? -1 : (children.at(index)?.last ?? Infinity));
  const within = (slack: number) =>
    children.filter((_, index) => lastAt(index - 1 - slack) < id && id <= lastAt(index + slack));
  return [...within(0), ...within(1)].map(({ page }) => page);
}

export class Scanner {
  private readonly file: PageFile;
  private readonly interiors = new BoundedCache<number, Child[]>(64);
  private knownDetached: Map<ScannedTable, DetachedPage[]> | undefined;

  constructor(path: string, options: { readsAhead?: boolean } = {}) {
    this.file = new PageFile(path, options);
  }

  get head(): SignedHead | undefined {
    const [row] = this.rowsIn(this.file.read(ROOTS.head));
    const parts = (row as ScannedRow | undefined)?.values()?.filter((value) => value instanceof Uint8Array);
    return parts?.length === 3 ? { body: parts[0], addresses: parts[1], signature: parts[2] } : undefined;
  }

  /** Reads the whole file from its end, and yields whatever looks like a signed head and lies within one page. */
  *strayHeads(): Generator<SignedHead> {
    for (let number = this.file.count; number > 1; number--) {
      const page = this.file.read(number);
      // The head's body is preceded by its length, which takes two bytes.
      const at = page.lastIndexOf(HEAD_MAGIC) - 2;
      const head = at >= 0 && unlessDamaged(() => readSignedHead(new Reader(page, at)));
      if (head) yield head;
    }
  }

  /** Yields the rows in the table's B-tree, in order, and then those in its detached pages. An id may occur twice. */
  *rows(table: ScannedTable): Generator<ScannedRow> {
    const { file } = this;
    const used = new IdSet();
    for (const stack = [ROOTS[table]]; stack.length > 0;) {
      const page = file.read(stack.pop() as number);
      for (const child of childrenIn(page, file).reverse()) if (used.add(child.page)) stack.push(child.page);
      yield* this.rowsIn(page, used);
    }
    for (const { page } of this.detachedPagesOf(table)) yield* this.rowsIn(file.read(page), used);
  }

  /** Yields the data of each row with this id that it finds. The first lookup that misses reads the pointer map. */
  *find(table: ScannedTable, id: number): Generator<Buffer> {
    const { file } = this;
    const seen = new Set<number>();
    for (const stack = [ROOTS[table]]; stack.length > 0;) {
      const number = stack.pop() as number;
      if (seen.size === seen.add(number).size) continue;
      let children = this.interiors.get(number);
      if (!children) {
        const page = file.read(number);
        yield* this.dataIn(page, id);
        if ((children = childrenIn(page, file)).length > 0) this.interiors.set(number, children);
      }
      stack.push(...childrenFor(children, id).reverse());
    }
    for (const { page, first, last } of this.detachedPagesOf(table))
      if (first <= id && id <= last) yield* this.dataIn(file.read(page), id);
  }

  close(): void {
    this.file.close();
  }

  private rowsIn(page: Buffer, used = new IdSet()): ScannedRow[] {
    return cellsIn(page).map((cell) => this.rowOf(cell, used));
  }

  private rowOf(cell: Cell, used: IdSet): ScannedRow {
    let values: Value[] | undefined;
    return { id: cell.id, values: () => (values ??= valuesOf(cell, this.file, (page) => used.add(page))) };
  }

  private dataIn(page: Buffer, id: number): Buffer[] {
    return this.rowsIn(page).flatMap((row) => (row.id === id ? (dataOf(row) ?? []) : []));
  }

  /** The pages that can be reached from a table's root. All leaves lie at one depth, so few of them have to be read. */
  private reachablePages(): IdSet {
    const { file } = this;
    const reached = new IdSet();
    const stack = Object.values(ROOTS).filter((root) => reached.add(root));
    for (let number = stack.pop(); number; number = stack.pop()) {
      const children = childrenIn(file.read(number), file).filter(({ page }) => reached.add(page));
      if (!children.slice(0, 2).some(({ page }) => isLeaf(file.peek(page))))
        stack.push(...children.map(({ page }) => page));
    }
    return reached;
  }

  private detachedPagesOf(table: ScannedTable): readonly DetachedPage[] {
    return (this.knownDetached ??= this.findDetached()).get(table) ?? [];
  }

  private findDetached(): Map<ScannedTable, DetachedPage[]> {
    const detached = new Map<ScannedTable, DetachedPage[]>();
    const [reached, used] = [this.reachablePages(), new IdSet()];
    for (const { page, type } of typesOfPages((number) => this.file.read(number), 2, this.file.count)) {
      const cells = reached.has(page) || FREE_OR_OVERFLOW.includes(type) ? [] : cellsIn(this.file.read(page));
      if (cells.length === 0) continue;
      const table = tableOf(cells, (cell) => dataOf(this.rowOf(cell, used)));
      const ids = cells.map(({ id }) => id);
      if (!detached.has(table)) detached.set(table, []);
      detached.get(table)?.push({ page, first: Math.min(...ids), last: Math.max(...ids) });
    }
    for (const list of detached.values()) list.sort((a, b) => a.first - b.first);
    return detached;
  }
}
