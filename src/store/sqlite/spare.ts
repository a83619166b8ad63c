import { randomBytes } from 'node:crypto';
import { existsSync, rmSync, statfsSync, writeFileSync } from 'node:fs';

export const SPARE_BYTES = 2 * 2 ** 20;

/** What SQLite needs beside a store before it can open it. */
export const SIDE_FILE_BYTES = 2 ** 17;

/** True if the disk that holds `path` has less than this left. */
export function isDiskFull(path: string, bytes = SPARE_BYTES): boolean {
  const { bavail, blocks, bsize } = statfsSync(path);
  return blocks > 0 && bavail * bsize < bytes;
}

/**
 * A file beside the store that holds nothing but room. Deleting needs a little of that, so it is what lets a
 * store be opened and collected after another program has filled the disk.
 */
export class Spare {
  private readonly path: string;

  constructor(storePath: string) {
    this.path = `${storePath}-spare`;
  }

  get exists(): boolean {
    return existsSync(this.path);
  }

  /** Random bytes, because some filesystems store zeros in no room at all. */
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
