import { statSync } from 'node:fs';
import { showSize } from '../../encoding/quantities.js';
import { fileLimitOf, diskSpaceOf } from '../../mounts/disk.js';
import { NoSpaceError } from '../../util/errors.js';
import type { Database } from './connection.js';
import { PAGE_SIZE } from './schema.js';
import { SIDE_FILE_BYTES, SPARE_BYTES, Spare, isDiskFull } from './spare.js';
import { otherReadersOf } from './wal.js';

const MIB = 2 ** 20;

/** The bytes that one byte of data takes in the store, counting its nodes and SQLite's unused space. */
export const OVERHEAD = 1.15;

/** The free space that must remain after the store grows: usually enough to prune and collect, and while deleting, enough to collect. */
const LAST_ROOM = { usual: 1.5 * MIB, whileDeleting: 0.75 * MIB };

/** Other programs use the disk too, so its free space is measured again after this many bytes. */
const BYTES_PER_LOOK = 16 * MIB;

function sizeOf(path: string): number {
  return statSync(path, { throwIfNoEntry: false })?.size ?? 0;
}

/**
 * Keeps a store from filling its disk so far that nothing can be removed any more. As the room runs out, work is refused
 * in this order:
 *
 * 1. New data, by `claim`. A reserve is then left, in which all that was accepted can be committed.
 * 2. Work that needs room before it frees any, such as a purge, by `claimToDelete`.
 * 3. Any transaction that makes the store grow, by `checkGrowth`. That leaves the spare file's room to `whileDeleting`.
 *
 * A transaction that does not make the store grow is never refused, so a collection can always run.
 */
export class Space {
  /** The size of the WAL at which writers pause. */
  readonly walLimit: number;
  /** What `available` was when it was last asked for. `claim` asks every few megabytes. */
  lastAvailable = Infinity;
  private readonly file: string;
  private readonly fileLimit: { bytes: number; cause: string };
  private readonly spare: Spare;
  private readonly reserve: number;
  /** How many more bytes `claim` and `checkGrowth` may allow before they measure the free space again. */
  private readonly unchecked = { claims: 0, growth: 0 };
  private deleters = 0;

  /**
   * `file` is a path that leads to the store even after a rename. The WAL and the spare keep their names
   * beside `path`.
   */
  constructor(
    private readonly db: Database,
    private readonly path: string,
    { file = path, walLimit = Infinity }: { file?: string; walLimit?: number },
  ) {
    this.fileLimit = fileLimitOf(file);
    const most = Math.min(diskSpaceOf(file).total, this.fileLimit.bytes);
    const usualLimit = Math.min(128 * MIB, Math.max(MIB, most / 16));
    this.file = file;
    this.spare = new Spare(path);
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
    return this.isWalOverlong || (this.walBytes > 8 * MIB && !isDiskFull(this.file, 4 * this.walLimit));
  }

  /** True if the WAL is longer than the writer would allow. That happens when a reader keeps SQLite from restarting it. */
  get isWalOverlong(): boolean {
    return this.walBytes > 1.75 * this.walLimit + 2 * MIB;
  }

  /** Says which readers have made the WAL overlong, if that is so. */
  get walHoldUp(): string | undefined {
    const pids = this.isWalOverlong ? otherReadersOf(this.path) : [];
    if (pids.length === 0) return undefined;
    return `${this.path}-wal has grown to ${showSize(this.walBytes)}, because process ${pids.join(', ')} keeps reading the store; end that process`;
  }

  get isDiskFull(): boolean {
    return isDiskFull(this.file, 4 * SPARE_BYTES);
  }

  /** Bytes of new data that the store may still take. */
  get available(): number {
    return (this.lastAvailable = Math.max(0, Math.min(2 ** 50, this.room - this.reserve)));
  }

  /**
   * Creates the spare file if there is room. A store smaller than two spare files gets none, since collecting
   * it could free little.
   */
  keepSpare(): void {
    if (!this.needsSpare) this.spare.release();
    else if (!this.spare.exists && this.deleters === 0 && this.available > 2 * SPARE_BYTES) this.spare.make();
  }

  /** Runs work that must succeed on a full disk, since it removes data or saves the last changes. It may use the spare file's space. */
  async whileDeleting<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    this.deleters++;
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof NoSpaceError)) throw error;
      const needed = showSize(Math.max(2 * SPARE_BYTES, -this.room));
      if (this.isAtFileLimit) throw error;
      const advice = `free ${needed} on it, or move the store, with the files that begin with its name, to a larger disk`;
      throw new NoSpaceError(error.shortage, this.walHoldUp ?? advice);
    } finally {
      this.deleters--;
      this.unchecked.growth = 0;
    }
  }

  /** Deletes the spare file after a transaction has run out of space, but only during `whileDeleting`. */
  releaseSpareIfDeleting(): void {
    if (this.deleters > 0) this.spare.release();
  }

  /**
   * Reserves room for `bytes`, or throws `NoSpaceError`. `unwritten` returns the bytes of earlier claims that
   * have not reached the store yet.
   */
  claim(bytes: number, unwritten: () => number): void {
    const { unchecked } = this;
    if (bytes > unchecked.claims) {
      const room = this.available / OVERHEAD - unwritten();
      if (bytes > room) throw this.refusal();
      unchecked.claims = Math.max(bytes, Math.min(room / 2, BYTES_PER_LOOK));
    }
    unchecked.claims -= bytes;
  }

  /** Like `claim`, for what has to be written before data can be removed. It may use most of the reserve. */
  claimToDelete(bytes: number): void {
    if (OVERHEAD * bytes > this.room - this.reserve / 4) throw this.refusal();
  }

  /**
   * Call before committing a transaction of about `bytes`. Throws if the WAL could then not be copied into the store, since
   * such a WAL can never start afresh, and takes no more transactions once it has filled the disk.
   */
  checkGrowth(bytes: number): void {
    const { unchecked } = this;
    if ((unchecked.growth -= bytes) > 0) return;
    const size = this.storeBytes;
    const growth = size - sizeOf(this.file);
    const left = diskSpaceOf(this.file).free + (this.spare.exists ? SPARE_BYTES : 0) - Math.max(0, growth);
    const last = this.deleters > 0 ? LAST_ROOM.whileDeleting : this.needsSpare ? LAST_ROOM.usual : 0;
    const fits =
      left >= bytes + SIDE_FILE_BYTES &&
      left + this.walBytes >= last &&
      size + (this.deleters > 0 ? 0 : last) <= this.fileLimit.bytes;
    if (growth > 0 && !fits) throw this.refusal();
    unchecked.growth = Math.min(BYTES_PER_LOOK, (this.room - this.reserve) / 4);
  }

  /** The error for work that has no room. It names what has run out, and the way out. */
  refusal(): NoSpaceError {
    const { bytes, cause } = this.fileLimit;
    if (this.isAtFileLimit) {
      return new NoSpaceError(
        `the store is close to the ${showSize(bytes)} that ${cause}`,
        'move it to where files can be larger, or remove old versions with flexfs prune and then run flexfs gc',
      );
    }
    return new NoSpaceError(undefined, this.walHoldUp);
  }

  /** True if the limit on a file's size leaves less room than the disk does. */
  private get isAtFileLimit(): boolean {
    return this.fileLimit.bytes - this.usedBytes < this.roomOnDisk;
  }

  private get needsSpare(): boolean {
    return this.storeBytes >= 2 * SPARE_BYTES;
  }

  /** The bytes by which the store's content may grow while the WAL still has its full room. It can be negative. */
  private get room(): number {
    return Math.min(this.roomOnDisk, this.fileLimit.bytes - this.usedBytes);
  }

  private get roomOnDisk(): number {
    const storeGrowth = Math.max(0, this.storeBytes - sizeOf(this.file));
    const walGrowth = Math.max(0, this.walLimit + 2 * MIB - this.walBytes);
    return diskSpaceOf(this.file).free + this.pages('freelist_count') - storeGrowth - walGrowth;
  }

  private pages(pragma: string): number {
    return (this.db.pragma(pragma, { simple: true }) as number) * PAGE_SIZE;
  }
}
