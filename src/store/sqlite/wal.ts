import { closeSync, openSync, readFileSync, statSync, writeSync } from 'node:fs';
import { codeOf, isExpected, unless } from '../../util/errors.js';
import { pause } from '../../util/waiting.js';
import { BUSY_MS, type Database } from './connection.js';

/** The two copies of the header with which the `-shm` file begins. */
const INDEX_HEADER_BYTES = 96;

/** A busy flexfs reader ends its transaction within this time once the WAL has grown too long (see `Snapshot`). */
export const READER_MS = 50;

export interface Checkpoint {
  /** True if the store file holds everything that is in the WAL. */
  readonly isCopied: boolean;
  /** True if a reader kept the checkpoint from finishing. */
  readonly wasBusy: boolean;
  /** True if it did not start, because another checkpoint was running. */
  readonly metAnother: boolean;
}

/**
 * Checkpoints through the writer's own connection. SQLite's automatic ones are off, because they hide their
 * errors.
 */
export class Wal {
  private index: number | undefined;

  constructor(private readonly db: Database) {
    db.pragma('wal_autocheckpoint = 0');
  }

  checkpoint(mode: 'PASSIVE' | 'TRUNCATE', waitMs = 0): Checkpoint {
    const { db } = this;
    if (db.inTransaction) db.exec('ROLLBACK');
    db.pragma(`busy_timeout = ${waitMs}`);
    try {
      const [{ busy, log, checkpointed }] = db.pragma(`wal_checkpoint(${mode})`) as Record<string, number>[];
      return { isCopied: log >= 0 && checkpointed === log, wasBusy: busy !== 0, metAnother: log < 0 };
    } catch (error) {
      this.failedWith(codeOf(error));
      throw error;
    } finally {
      db.pragma(`busy_timeout = ${BUSY_MS}`);
    }
  }

  /** Copies the WAL into the store, and truncates it unless a reader is using it. It first waits for any running checkpoint. */
  giveRoomBack(): void {
    const end = performance.now() + BUSY_MS;
    while (this.checkpoint('TRUNCATE', READER_MS).metAnother && performance.now() < end) pause(5);
  }

  /**
   * Call after a checkpoint fails. If a sync was what failed, this makes the next checkpoint copy the whole
   * WAL.
   *
   * SQLite copies the WAL in parts and syncs the store only after the last. If that sync fails, Linux may
   * have dropped the writes of every part, yet a retry would copy only the last. So this zeroes the header of
   * the WAL index, a state that a crashed writer can also leave. SQLite then rebuilds the index from the WAL,
   * with nothing counted as copied.
   */
  failedWith(code: string): void {
    if (code !== 'SQLITE_IOERR_FSYNC') return;
    const { db } = this;
    if (db.inTransaction) db.exec('ROLLBACK');
    this.index ??= openSync(`${db.name}-shm`, 'r+');
    // Take the write lock, so that the committer cannot end a transaction meanwhile and write a valid header again.
    unless(isExpected, () => db.exec('BEGIN IMMEDIATE'));
    try {
      writeSync(this.index, Buffer.alloc(INDEX_HEADER_BYTES), 0, INDEX_HEADER_BYTES, 0);
    } finally {
      if (db.inTransaction) db.exec('COMMIT');
    }
  }

  /** Call only after the connections are closed, because closing the -shm file drops their locks. */
  close(): void {
    if (this.index !== undefined) closeSync(this.index);
  }
}

/** The other processes that hold a read transaction on a store. Each has a lock on one of these bytes of the `-shm` file. */
export function otherReadersOf(path: string): number[] {
  const { ino } = statSync(`${path}-shm`, { throwIfNoEntry: false }) ?? {};
  const locks = new RegExp(`READ +(\\d+) \\w+:\\w+:${ino} 12[3-7] `, 'g');
  const pids = Array.from(readFileSync('/proc/locks', 'latin1').matchAll(locks), ([, pid]) => Number(pid));
  return [...new Set(pids)].filter((pid) => pid !== process.pid);
}
