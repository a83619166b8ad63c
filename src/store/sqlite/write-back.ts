import { closeSync, fdatasync, openSync } from 'node:fs';

/**
 * Keeps the disk busy with a file's dirty pages during a large write, so that the sync which writers have to wait for
 * finds little left to do. Errors can be ignored here: Linux reports a failed write to every descriptor of a file, so
 * that sync will see it too.
 */
export class WriteBack {
  private readonly fd: number;
  private running: Promise<unknown> | undefined;

  constructor(path: string) {
    this.fd = openSync(path, 'r');
  }

  /** Syncs the file on a thread of libuv's pool, unless such a sync is running already. */
  start(): void {
    this.running ??= new Promise((resolve) => fdatasync(this.fd, resolve)).then(
      () => (this.running = undefined),
    );
  }

  async idle(): Promise<void> {
    await this.running;
  }

  /** Closing a descriptor drops the process's locks on its file, so call this only after SQLite's connections are closed. */
  close(): void {
    closeSync(this.fd);
  }
}
