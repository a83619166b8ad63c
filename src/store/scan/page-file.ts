/** The pages of a store, read without SQLite. The layouts are those of sqlite.org/fileformat2.html. */
import { closeSync, fstatSync, openSync, readSync } from 'node:fs';
import { codeOf, isExpected, unless } from '../../util/errors.js';
import { FileCalls } from '../../util/file-calls.js';
import { closeWhenUnshared } from '../sqlite/descriptors.js';
import { PAGE_SIZE } from '../sqlite/schema.js';

/** A disk fails in whole sectors, so after an error a page is read again in parts of this size. */
const SECTOR_BYTES = 4096;

/** A pass over the whole file reads this many pages at once, starting a little before the one that it needs. */
const WINDOW = { pages: 32, before: 4 };

/** A pass over the file drops what it has read from the kernel's page cache, in steps of this size and one step behind. */
const RELEASE_BYTES = 8 * 2 ** 20;

const WAL_HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;
const WAL_MAGIC = 0x377f0682;

/** Fills `into` from a file. Bytes that are missing, or in a sector that cannot be read, become zeros. */
function readOrZero(fd: number, into: Buffer, position: number): Buffer {
  const count = unless(isExpected, () => readSync(fd, into, 0, into.length, position));
  if (count !== undefined) return into.fill(0, count);
  if (into.length <= SECTOR_BYTES) return into.fill(0);
  for (let at = 0; at < into.length; at += SECTOR_BYTES)
    readOrZero(fd, into.subarray(at, at + SECTOR_BYTES), position + at);
  return into;
}

/** The running checksum of a WAL, which covers its header and every frame so far. */
class WalChecksum {
  private first = 0;
  private second = 0;

  constructor(private readonly isLittleEndian: boolean) {}

  add(bytes: Buffer): this {
    const words = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    for (let at = 0; at < bytes.length; at += 8) {
      this.first = (this.first + words.getInt32(at, this.isLittleEndian) + this.second) | 0;
      this.second = (this.second + words.getInt32(at + 4, this.isLittleEndian) + this.first) | 0;
    }
    return this;
  }

  isAt(bytes: Buffer, offset: number): boolean {
    return bytes.readInt32BE(offset) === this.first && bytes.readInt32BE(offset + 4) === this.second;
  }
}

/** The pages that a WAL's committed transactions have written. */
class WalPages {
  /** The size of the store after the last commit, in pages, or 0 if there is no commit. */
  count = 0;
  private readonly positions = new Map<number, number>();
  private readonly salt: Buffer;
  private readonly frame = Buffer.alloc(FRAME_HEADER_BYTES + PAGE_SIZE);

  constructor(readonly fd: number) {
    const { frame } = this;
    const header = readOrZero(fd, Buffer.alloc(WAL_HEADER_BYTES), 0);
    const magic = header.readUInt32BE(0);
    const checksum = new WalChecksum(magic === WAL_MAGIC).add(header.subarray(0, 24));
    this.salt = header.subarray(16, 24);
    if (magic >>> 1 !== WAL_MAGIC >>> 1 || !checksum.isAt(header, 24)) return;
    const uncommitted = new Map<number, number>();
    for (let at = WAL_HEADER_BYTES; this.readFrame(at); at += frame.length) {
      if (!checksum.add(frame.subarray(0, 8)).add(frame.subarray(FRAME_HEADER_BYTES)).isAt(frame, 16)) break;
      uncommitted.set(frame.readUInt32BE(0), at);
      if (frame.readUInt32BE(4) === 0) continue;
      for (const [page, position] of uncommitted) this.positions.set(page, position);
      uncommitted.clear();
      this.count = frame.readUInt32BE(4);
    }
  }

  get length(): number {
    return this.positions.size;
  }

  /** False if the store file has the page. That includes a page whose frame a live writer has since overwritten. */
  read(page: number, into: Buffer): boolean {
    const position = this.positions.get(page);
    if (position === undefined || !this.readFrame(position)) return false;
    return this.frame.copy(into, 0, FRAME_HEADER_BYTES) > 0;
  }

  private readFrame(position: number): boolean {
    const frame = readOrZero(this.fd, this.frame, position);
    return frame.readUInt32BE(0) > 0 && frame.subarray(8, 16).equals(this.salt);
  }
}

/** A store's pages as its last commit left them. Whatever cannot be read is zeros. */
export class PageFile {
  /** Pages are numbered from 1 to `count`, which does not depend on the file's header. */
  readonly count: number;
  private readonly fd: number;
  private readonly wal: WalPages | undefined;

  private readonly single = Buffer.allocUnsafeSlow(PAGE_SIZE);
  private readonly window: Buffer | undefined;
  private windowStart = -Infinity;
  private lastMiss = 0;
  private readonly calls: FileCalls | undefined;

  /** `readsAhead` suits a pass over a file that nothing writes to. */
  constructor(path: string, { readsAhead = false } = {}) {
    this.window = readsAhead ? Buffer.allocUnsafeSlow(WINDOW.pages * PAGE_SIZE) : undefined;
    this.calls = readsAhead ? FileCalls.load() : undefined;
    this.fd = openSync(path, 'r');
    const walFd = unless(
      (error) => codeOf(error) === 'ENOENT',
      () => openSync(`${path}-wal`, 'r'),
    );
    this.wal = walFd === undefined ? undefined : new WalPages(walFd);
    const inFile = Math.ceil(fstatSync(this.fd).size / PAGE_SIZE);
    this.count = this.wal?.count ? Math.min(this.wal.count, 2 * (inFile + this.wal.length)) : inFile;
  }

  has(page: number): boolean {
    return page > 1 && page <= this.count;
  }

  read(page: number): Buffer {
    return Buffer.from(this.peek(page));
  }

  /** Like `read`, but the result is valid only until the next call. */
  peek(page: number): Buffer {
    const { window, single } = this;
    if (this.wal?.read(page, single)) return single;
    if (!window || page < this.windowStart || page >= this.windowStart + WINDOW.pages) {
      const isInOrder = page > this.lastMiss && page <= this.lastMiss + WINDOW.pages;
      this.lastMiss = page;
      if (!window || !isInOrder) return readOrZero(this.fd, single, (page - 1) * PAGE_SIZE);
      this.releaseBehind(page);
      this.windowStart = Math.max(1, page - WINDOW.before);
      readOrZero(this.fd, window, (this.windowStart - 1) * PAGE_SIZE);
    }
    const start = (page - this.windowStart) * PAGE_SIZE;
    return window.subarray(start, start + PAGE_SIZE);
  }

  close(): void {
    closeWhenUnshared(this.fd);
    if (this.wal) closeSync(this.wal.fd);
  }

  /** Drops pages that were read earlier from the kernel's cache. A rebuild's writes then reuse that memory, which is faster. */
  private releaseBehind(page: number): void {
    const [from, to] = [this.windowStart, page].map((each) => Math.floor((each * PAGE_SIZE) / RELEASE_BYTES));
    if (to === from + 1 && to > 1)
      this.calls?.dropCachedPages(this.fd, (to - 2) * RELEASE_BYTES, RELEASE_BYTES);
  }
}
