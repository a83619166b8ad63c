import { randomBytes } from 'node:crypto';
import { existsSync, rmSync, writeFileSync } from 'node:fs';
import { diskSpaceOf } from '../../mounts/disk.js';

export const SPARE_BYTES = 2 * 2 ** 20;

/** The free space that SQLite needs for its -wal and -shm files before it can open a store. */
export const SIDE_FILE_BYTES = 2 ** 17;

/** True if the disk that holds `path` has fewer than `bytes` free. */
export function isDiskFull(path: string, bytes = SPARE_BYTES): boolean {
  return diskSpaceOf(path).free < bytes;
}

/**
 * A file beside the store that only reserves disk space. Deleting data needs a little free space, so removing
 * this file lets a store be opened and collected after another program has filled the disk.
 */
export class Spare {
  private readonly path: string;

  constructor(storePath: string) {
    this.path = `${storePath}-spare`;
  }

  get exists(): boolean {
    return existsSync(this.path);
  }

  /** Creates the file. It holds random bytes, because some filesystems use no space for zeros. */
  make(): void {
    try {
      writeFileSync(this.path, randomBytes(SPARE_BYTES), { mode: 0o600 });
    } catch {
      this.release();
    }
  }

  release(): void {
    rmSync(this.path, { force: true });
  }
}
