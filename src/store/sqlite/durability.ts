import { closeSync, fdatasync, openSync } from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { UnableError } from '../../errors.js';
import { syncPath } from '../../system.js';
import type { Database } from './connection.js';

const syncData = promisify(fdatasync);

/**
 * Commits only write the WAL (`synchronous = NORMAL`), which survives a kill. This syncs the WAL off the main
 * thread, which makes them survive a power cut. SQLite holds no lock on that file, so opening it is safe.
 */
export class Durability {
  private readonly wal: number;
  /** Starts at 1: a writer that was killed may have left commits in the page cache only. */
  private written = 1;
  private synced = 0;
  private running: Promise<void> | undefined;
  private failed = false;

  constructor(private readonly db: Database) {
    this.wal = openSync(`${db.name}-wal`, 'r+');
    syncPath(dirname(db.name));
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
    closeSync(this.wal);
  }

  private async syncOnce(): Promise<void> {
    const covered = this.written;
    try {
      if (this.failed) this.rewrite();
      await syncData(this.wal);
    } catch (error) {
      this.failed = true;
      throw error;
    }
    this.failed = false;
    this.synced = covered;
  }

  /** Linux marks pages clean when their write fails, so a second sync would lie. Copy them out again instead. */
  private rewrite(): void {
    if (this.db.inTransaction) this.db.exec('ROLLBACK');
    const [{ busy }] = this.db.pragma('wal_checkpoint(TRUNCATE)') as [{ busy: number }];
    if (busy) throw new UnableError('a write to the store failed, and a reader is holding up its repair');
  }
}
