import { closeSync, fdatasync, fstatSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { UnableError } from '../../util/errors.js';
import { syncPath } from '../../util/system.js';
import { BUSY_MS } from './connection.js';
import type { HeldFile } from './held-file.js';
import type { Wal } from './wal.js';

const syncData = promisify(fdatasync);

/**
 * Commits only write the WAL (`synchronous = NORMAL`), which survives a kill. This syncs the WAL off the main
 * thread, which makes them survive a power cut. SQLite holds no lock on that file, so opening it is safe.
 */
export class Durability {
  private readonly fd: number;
  /** Starts at 1: a writer that was killed may have left commits in the page cache only. */
  private written = 1;
  private synced = 0;
  private running: Promise<void> | undefined;
  private failed = false;

  constructor(
    private readonly file: HeldFile,
    private readonly wal: Wal,
  ) {
    this.fd = openSync(`${file.path}-wal`, 'r+');
    syncPath(dirname(file.path));
  }

  /** A file that has been deleted takes writes and syncs as before, and keeps none of them. */
  refuseDeleted(): void {
    const { path, isDeleted } = this.file;
    if (!isDeleted && fstatSync(this.fd).nlink > 0) return;
    throw new UnableError(
      `${isDeleted ? path : `${path}-wal`} was deleted or replaced while in use; copy out what you need, and then unmount with --force`,
    );
  }

  wrote(): void {
    this.written++;
  }

  /** Resolves when every commit made before the call is on disk. Callers share one sync. */
  async sync(): Promise<void> {
    const wanted = this.written;
    while (this.synced < wanted) {
      await (this.running ??= this.syncOnce().finally(() => (this.running = undefined)));
    }
  }

  close(): void {
    closeSync(this.fd);
  }

  private async syncOnce(): Promise<void> {
    const covered = this.written;
    this.refuseDeleted();
    try {
      if (this.failed) this.rewrite();
      await syncData(this.fd);
    } catch (error) {
      this.failed = true;
      throw error;
    }
    this.failed = false;
    this.synced = covered;
  }

  /** Linux marks pages clean when their write fails, so a second sync would lie. Copy them out again instead. */
  private rewrite(): void {
    if (this.wal.checkpoint('TRUNCATE', BUSY_MS).wasBusy)
      throw new UnableError('a write to the store failed, and a reader is holding up its repair');
  }
}
