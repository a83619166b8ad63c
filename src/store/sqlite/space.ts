import { statSync, statfsSync } from 'node:fs';
import { NoSpaceError } from '../../util/errors.js';
import type { Database } from './connection.js';
import { PAGE_SIZE } from './schema.js';
import { SPARE_BYTES, Spare, isDiskFull } from './spare.js';

const MIB = 2 ** 20;

/** The bytes that one byte of data takes in the store, counting its nodes and SQLite's unused space. */
export const OVERHEAD = 1.15;

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

/**
 * Refuses new data a little before the disk is full. What was accepted can then always be committed, and
 * there is room left to delete, prune and collect.
 */
export class Space {
  /** The size of the WAL at which writers pause. */
  readonly walLimit: number;
  /** What `available` was when it was last asked for. `claim` asks every few megabytes. */
  lastAvailable = Infinity;
  private readonly file: string;
  private readonly reserve: number;
  private budget = 0;

  /**
   * `file` is a path that leads to the store even after a rename. The WAL and the spare keep their names
   * beside `path`.
   */
  constructor(
    private readonly db: Database,
    private readonly path: string,
    { file = path, walLimit = Infinity }: { file?: string; walLimit?: number },
  ) {
    const { blocks, bsize } = statfsSync(file);
    const usualLimit = Math.min(128 * MIB, Math.max(MIB, (blocks * bsize) / 16 || Infinity));
    this.file = file;
    this.walLimit = Math.min(usualLimit, Math.max(MIB / 2, walLimit));
    this.reserve = MIB + usualLimit / 2;
  }

  /** The size of the store once its WAL is copied into it. */
  get storeBytes(): number {
    return this.pages('page_count');
  }

  get usedBytes(): number {
    return this.storeBytes - this.pages('freelist_count');
  }

  get freePages(): number {
    return this.pages('freelist_count') / PAGE_SIZE;
  }

  get walBytes(): number {
    return sizeOf(`${this.path}-wal`);
  }

  /**
   * True if the WAL file is large enough to be worth truncating. False on a small or full disk, where the WAL
   * keeps its room so that no other program can take it.
   */
  get hasIdleWal(): boolean {
    return this.walBytes > 8 * MIB && !isDiskFull(this.file, 4 * this.walLimit);
  }

  get isDiskFull(): boolean {
    return isDiskFull(this.file, 4 * SPARE_BYTES);
  }

  /**
   * Creates the spare file if there is room. A store smaller than two spare files gets none, since collecting
   * it could free little.
   */
  keepSpare(): void {
    const spare = new Spare(this.path);
    if (this.storeBytes < 2 * SPARE_BYTES) spare.release();
    else if (!spare.exists && this.available > 2 * SPARE_BYTES) spare.make();
  }

  makeRoomToDelete(): void {
    if (isDiskFull(this.file)) new Spare(this.path).release();
  }

  /** Bytes that the store may still take. */
  get available(): number {
    const { bavail, blocks, bsize } = statfsSync(this.file);
    if (blocks === 0) return 2 ** 50; // The filesystem does not say.
    const storeGrowth = Math.max(0, this.storeBytes - sizeOf(this.file));
    const walGrowth = Math.max(0, this.walLimit + 2 * MIB - this.walBytes);
    const free = bavail * bsize + this.pages('freelist_count');
    return (this.lastAvailable = Math.max(0, free - storeGrowth - walGrowth - this.reserve));
  }

  /**
   * Reserves room for `bytes`, or throws `NoSpaceError`. `unwritten` returns the bytes of earlier claims that
   * have not reached the store yet.
   */
  claim(bytes: number, unwritten: () => number): void {
    if (bytes > this.budget) {
      const room = this.available / OVERHEAD - unwritten();
      if (bytes > room) throw new NoSpaceError();
      // Other programs use the disk too, so look again before long.
      this.budget = Math.max(bytes, Math.min(room / 2, 16 * MIB));
    }
    this.budget -= bytes;
  }

  private pages(pragma: string): number {
    return (this.db.pragma(pragma, { simple: true }) as number) * PAGE_SIZE;
  }
}
