/** Decodes the pages of SQLite's table B-trees. A damaged page may hold anything, so cells that are not valid are skipped. */
import { PAGE_SIZE } from '../sqlite/schema.js';
import type { PageFile } from './page-file.js';

const INTERIOR = 5;
const LEAF = 13;

/** The most and the least that a leaf page holds of a row that continues in overflow pages. */
const MAX_LOCAL = PAGE_SIZE - 35;
const MIN_LOCAL = Math.floor(((PAGE_SIZE - 12) * 32) / 255) - 23;
export const OVERFLOW_BYTES = PAGE_SIZE - 4;

/** The limit on a row's size. It is more than the longest record, or a bundle that holds it. */
const MAX_ROW_BYTES = 2 ** 26;

/** The sizes of the integers that the serial types from 1 to 6 stand for. */
const INTEGER_BYTES = [0, 1, 2, 3, 4, 6, 8];

/** One row in a leaf page. `local` is the start of its payload, which goes on at the page `overflow`. */
export interface Cell {
  readonly id: number;
  readonly size: number;
  readonly local: Buffer;
  readonly overflow: number;
}

/** A child of an interior page. Its rows have ids up to `last`. */
export interface Child {
  readonly page: number;
  readonly last: number;
}

export type Value = Buffer | number | null;

class Varints {
  constructor(
    private readonly bytes: Buffer,
    public position: number,
  ) {}

  /** NaN if the bytes end first, or if the number is negative or too large to be an id. */
  next(): number {
    for (let value = 0, count = 0; count < 8 && this.position < this.bytes.length; count++) {
      const byte = this.bytes[this.position++];
      value = value * 128 + (byte & 127);
      if (byte < 128) return value <= Number.MAX_SAFE_INTEGER ? value : NaN;
    }
    return NaN;
  }
}

function cellOffsets(page: Buffer, headerBytes: number): number[] {
  const end = Math.min(PAGE_SIZE, headerBytes + 2 * page.readUInt16BE(3));
  const offsets: number[] = [];
  // SQLite ignores the high bits of an offset, and so still finds a row if those are damaged.
  for (let at = headerBytes; at < end; at += 2) offsets.push(page.readUInt16BE(at) % PAGE_SIZE);
  return offsets.filter((offset) => offset > headerBytes && offset <= PAGE_SIZE - 4);
}

export function isLeaf(page: Buffer): boolean {
  return page[0] === LEAF;
}

/** The children of an interior page, in order. Any other page has none. */
export function childrenIn(page: Buffer, file: PageFile): Child[] {
  if (page[0] !== INTERIOR) return [];
  return cellOffsets(page, 12)
    .map((offset) => ({ page: page.readUInt32BE(offset), last: new Varints(page, offset + 4).next() }))
    .concat({ page: page.readUInt32BE(8), last: Infinity })
    .filter((child) => file.has(child.page));
}

/** The rows of a leaf page. Any other page has none. */
export function cellsIn(page: Buffer): Cell[] {
  const cells: Cell[] = [];
  // Cells do not overlap, so together they fit in a page. Allowing two pages means that one corrupt size loses only its own row.
  let room = 2 * PAGE_SIZE;
  for (const offset of isLeaf(page) ? cellOffsets(page, 8) : []) {
    const input = new Varints(page, offset);
    const [size, id] = [input.next(), input.next()];
    const fitted = MIN_LOCAL + ((size - MIN_LOCAL) % OVERFLOW_BYTES);
    const length = size <= MAX_LOCAL ? size : fitted <= MAX_LOCAL ? fitted : MIN_LOCAL;
    const end = input.position + length;
    if (!(size > 0 && size <= MAX_ROW_BYTES && id >= 0) || end + (length < size ? 4 : 0) > PAGE_SIZE)
      continue;
    if ((room -= length) < 0) break;
    const overflow = length < size ? page.readUInt32BE(end) : 0;
    cells.push({ id, size, local: page.subarray(input.position, end), overflow });
  }
  return cells;
}

function payloadOf({ size, local, overflow }: Cell, file: PageFile, take: (page: number) => boolean) {
  if (size === local.length) return local;
  if (size > file.count * PAGE_SIZE || !file.has(overflow)) return undefined;
  const payload = Buffer.allocUnsafe(size);
  for (let at = local.copy(payload), page = overflow; at < size;) {
    if (!file.has(page) || !take(page)) return undefined;
    const bytes = file.peek(page);
    at += bytes.copy(payload, at, 4);
    page = bytes.readUInt32BE(0);
  }
  return payload;
}

/** The start of a row's first column after its id, if that is a blob. This reads no overflow page. */
export function startOfBlob({ local }: Cell): Buffer | undefined {
  return local[2] >= 12 ? local.subarray(local[0]) : undefined;
}

function integerAt(payload: Buffer, at: number, length: number): number {
  return length === 8 ? Number(payload.readBigInt64BE(at)) : payload.readIntBE(at, length);
}

/**
 * The columns of a row, after its id. `take` is asked for each overflow page, and refuses one that has been used
 * already, which bounds the work on chains that loop or join.
 */
export function valuesOf(cell: Cell, file: PageFile, take: (page: number) => boolean): Value[] | undefined {
  const payload = payloadOf(cell, file, take);
  if (!payload) return undefined;
  const types = new Varints(payload, 0);
  const headerBytes = types.next();
  const values: Value[] = [];
  let at = headerBytes;
  while (types.position < headerBytes && values.length < 4) {
    const type = types.next();
    const length = type >= 12 ? Math.floor(type / 2) - 6 : type >= 8 ? 0 : INTEGER_BYTES[type];
    if (!(at + length <= payload.length)) return undefined;
    if (type >= 12) values.push(payload.subarray(at, at + length));
    else values.push(type === 0 ? null : type >= 8 ? type - 8 : integerAt(payload, at, length));
    at += length;
  }
  return at === payload.length ? values.slice(1) : undefined;
}
