import { closeSync, fdatasync, openSync } from 'node:fs';
import { explain } from './connection.js';

const STEP_BYTES = 256 * 2 ** 20;

/** Syncs a new file from time to time on another thread, so that the disk works while the file is written and verified. */
export class EarlySync {
  private readonly fd: number;
  private readonly syncs: Promise<Error | null>[] = [];

  constructor(path: string) {
    this.fd = openSync(path, 'r');
  }

  /** Call with the number of bytes written so far. */
  wrote(total: number): void {
    if (total >= (this.syncs.length + 1) * STEP_BYTES) this.start();
  }

  start(): void {
    this.syncs.push(new Promise((resolve) => fdatasync(this.fd, resolve)));
  }

  /** Waits for the syncs, and throws if one has failed. Call it after SQLite has closed the file. */
  async close(): Promise<void> {
    const failure = (await Promise.all(this.syncs)).find(Boolean);
    closeSync(this.fd);
    if (failure) throw explain(failure);
  }
}
