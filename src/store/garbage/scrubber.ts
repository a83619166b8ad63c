/**
 * Zeroes the bytes of a store's file that SQLite does not use. They can hold old copies of rows, which SQLite leaves behind
 * whenever it moves one, so its own `secure_delete` would miss them unless it were always on.
 *
 * This writes to the file behind SQLite's back, but never changes a byte that SQLite reads, so a kill or a torn write does
 * no harm. The structure must be sound, and the WAL empty. The layouts are those of sqlite.org/fileformat2.html.
 */
import { readSync, writeSync } from 'node:fs';
import { DamageError } from '../../util/errors.js';
import { OVERFLOW_BYTES, cellsIn } from '../scan/cells.js';
import { PageType, typesOfPages } from '../scan/pointer-map.js';
import { PAGE_SIZE } from '../sqlite/schema.js';

const STEP_PAGES = 256;
const FILE_HEADER_BYTES = 100;
const FIRST_TRUNK_AT = 32;

/** The length of a B-tree page's header, by the page's first byte. */
const HEADER_BYTES = new Map([
  [2, 12],
  [5, 12],
  [10, 8],
  [13, 8],
]);

const ZEROS = Buffer.alloc(PAGE_SIZE);

export class Scrubber {
  private next = 1;
  private readonly pages = Buffer.allocUnsafeSlow(STEP_PAGES * PAGE_SIZE);

  constructor(private readonly fd: number) {}

  /** The bytes of the file that are done. */
  get done(): number {
    return (this.next - 1) * PAGE_SIZE;
  }

  /** Scrubs some more pages, and returns false once there are none left. */
  step(): boolean {
    const { fd, pages, next: first } = this;
    const count = Math.floor(readSync(fd, pages, 0, pages.length, (first - 1) * PAGE_SIZE) / PAGE_SIZE);
    const bytesOf = (page: number) =>
      pages.subarray((page - first) * PAGE_SIZE, (page - first + 1) * PAGE_SIZE);
    let trunks: Set<number> | undefined;
    if (first === 1) this.scrubTreePage(1, bytesOf(1));
    for (const { page, type } of typesOfPages((number) => this.read(number), first, first + count - 1)) {
      const bytes = bytesOf(page);
      if (type === PageType.root || type === PageType.tree) this.scrubTreePage(page, bytes);
      if (type !== PageType.free) continue;
      // A trunk of the list of free pages starts with a link, a count and that many page numbers.
      this.zero(
        page,
        bytes,
        (trunks ??= this.trunks()).has(page) ? 8 + 4 * bytes.readUInt32BE(4) : 0,
        PAGE_SIZE,
      );
    }
    this.next += count;
    return count === STEP_PAGES;
  }

  private scrubTreePage(page: number, bytes: Buffer): void {
    const at = page === 1 ? FILE_HEADER_BYTES : 0;
    const headerBytes = HEADER_BYTES.get(bytes[at]);
    if (!headerBytes) throw new DamageError(`page ${page} of the store is damaged`);
    this.zero(page, bytes, at + headerBytes + 2 * bytes.readUInt16BE(at + 3), bytes.readUInt16BE(at + 5));
    // The gaps between cells form an ascending list. Each starts with its link and its size.
    for (
      let gap = bytes.readUInt16BE(at + 1), last = 0;
      gap > last;
      last = gap, gap = bytes.readUInt16BE(gap)
    )
      this.zero(page, bytes, gap + 4, gap + bytes.readUInt16BE(gap + 2));
    for (const { size, local, overflow } of cellsIn(bytes))
      this.scrubLastOverflow(overflow, size - local.length);
  }

  /** Zeroes what follows the end of a long row, which has `length` bytes from the page `page` on. */
  private scrubLastOverflow(page: number, length: number): void {
    if (length % OVERFLOW_BYTES === 0) return;
    for (; length > OVERFLOW_BYTES; length -= OVERFLOW_BYTES) page = this.read(page, 4).readUInt32BE(0);
    this.zero(page, this.read(page), 4 + length, PAGE_SIZE);
  }

  private trunks(): Set<number> {
    const trunks = new Set<number>();
    let page = this.read(1).readUInt32BE(FIRST_TRUNK_AT);
    for (; page !== 0 && !trunks.has(page); page = this.read(page, 4).readUInt32BE(0)) trunks.add(page);
    return trunks;
  }

  private read(page: number, length = PAGE_SIZE): Buffer {
    const bytes = Buffer.allocUnsafe(length);
    if (page < 1 || readSync(this.fd, bytes, 0, length, (page - 1) * PAGE_SIZE) < length)
      throw new DamageError(`page ${page} of the store is missing`);
    return bytes;
  }

  private zero(page: number, bytes: Buffer, from: number, to: number): void {
    if (from < to && to <= PAGE_SIZE && bytes.compare(ZEROS, from, to, from, to) !== 0)
      writeSync(this.fd, ZEROS, 0, to - from, (page - 1) * PAGE_SIZE + from);
  }
}
