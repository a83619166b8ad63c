import { closeSync, fdatasync, fstatSync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { UnableError } from '../../util/errors.js';
import { SharedSync } from '../../util/shared-sync.js';
import { syncPath } from '../../util/system.js';
import { BUSY_MS } from './connection.js';
import type { HeldFile } from './held-file.js';
import type { Wal } from './wal.js';

const syncData = promisify(fdatasync);

/**
 * Makes commits durable. A commit only writes the WAL (`synchronous = NORMAL`), which survives a kill. This
 * class syncs the WAL off the main thread, so that commits also survive a power cut. SQLite holds no lock on
 * the WAL file, so opening and closing it here is safe.
 */
export class Durability extends SharedSync {
  private readonly fd: number;
  private failed = false;

  constructor(
    private readonly file: HeldFile,
    private readonly wal: Wal,
  ) {
    super(() => this.syncWal());
    this.fd = openSync(`${file.path}-wal`, 'r+');
    syncPath(dirname(file.path));
    // A writer that was killed may have left commits that are only in the page cache.
    this.wrote();
  }

  /** Throws if the store or its WAL has been deleted. Writes and syncs would still succeed, but be lost. */
  refuseDeleted(): void {
    const { path, isDeleted } = this.file;
    if (!isDeleted && fstatSync(this.fd).nlink > 0) return;
    throw new UnableError(
      `${isDeleted ? path : `${path}-wal`} was deleted or replaced while in use; copy out what you need, and then unmount with --force`,
    );
  }

  close(): void {
    closeSync(this.fd);
  }

  private async syncWal(): Promise<void> {
    this.refuseDeleted();
    try {
      if (this.failed) this.rewrite();
      await syncData(this.fd);
    } catch (error) {
      this.failed = true;
      throw error;
    }
    this.failed = false;
  }

  /**
   * Recovers from a failed sync by checkpointing the whole WAL into the store. Linux marks pages as clean
   * when their write fails, so a second sync would succeed without writing them.
   */
  private rewrite(): void {
    if (this.wal.checkpoint('TRUNCATE', BUSY_MS).wasBusy)
      throw new UnableError('a write to the store failed, and a reader is holding up its repair');
  }
}
