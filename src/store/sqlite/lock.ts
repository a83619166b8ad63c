import { closeSync, existsSync, openSync, rmSync, statSync } from 'node:fs';
import { UnableError, codeOf } from '../../util/errors.js';
import { connect, type Database } from './connection.js';

export class StoreBusyError extends UnableError {}

/**
 * Makes this process a store's only writer. Node has no flock, so this is SQLite's exclusive lock on an empty
 * file beside the store. The kernel drops it when the process dies, so it is never stale.
 */
export class WriterLock {
  private constructor(
    private readonly path: string,
    private readonly db: Database,
  ) {}

  static take(storePath: string): WriterLock {
    const path = `${storePath}-lock`;
    const inode = () => statSync(path, { throwIfNoEntry: false })?.ino;
    for (;;) {
      if (!existsSync(path)) closeSync(openSync(path, 'a', 0o600));
      const before = inode();
      let db: Database | undefined;
      try {
        db = connect(path, { timeout: 0 });
        db.pragma('journal_mode = MEMORY');
        db.exec('BEGIN EXCLUSIVE');
        // The process that last had the lock may have removed the file between our opening it and locking it.
        if (before !== undefined && before === inode()) return new WriterLock(path, db);
        db.close();
      } catch (error) {
        db?.close();
        if (codeOf(error) === 'SQLITE_BUSY') {
          throw new StoreBusyError(`${storePath} is in use by another flexfs; unmount it or let that finish`);
        }
        if (existsSync(path)) throw error;
      }
    }
  }

  release(): void {
    rmSync(this.path, { force: true });
    this.db.close();
  }
}
