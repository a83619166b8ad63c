import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { messageOf } from '../../util/errors.js';
import { packageFile } from '../../util/package-files.js';
import type { CheckpointFailure, CheckpointRequest } from './checkpoint-worker.js';
import type { Space } from './space.js';
import { READER_MS, type Wal } from './wal.js';

/**
 * Keeps the WAL short without stalling the thread that serves requests. SQLite starts the WAL afresh only if
 * a write finds all of it copied, so at `limit` writers are asked to pause until the copy has caught up.
 */
export class Checkpointer {
  private worker: Worker | undefined;
  private running: Promise<void> | undefined;
  private draining: Promise<void> | undefined;
  /** Estimates, in bytes: what the WAL holds, and how much of that the last checkpoint saw. */
  private logged = 0;
  private seen = 0;

  constructor(
    private readonly store: { readonly path: string; readonly isInPlace: boolean },
    private readonly wal: Wal,
    private readonly space: Space,
    private readonly warn: (message: string) => void,
  ) {}

  wrote(bytes: number): void {
    this.logged += bytes;
    if (this.logged - this.seen > this.space.walLimit / 16) void this.run();
  }

  get isIdle(): boolean {
    return this.logged === 0;
  }

  /** What a writer should wait for before it writes more, if anything. */
  pressure(): Promise<void> | undefined {
    if (this.logged > this.space.walLimit) this.draining ??= this.drain();
    return this.draining;
  }

  /**
   * Starts a checkpoint, or joins the one that is running. It never rejects, because after a failed
   * checkpoint the data is still safe in the WAL.
   */
  run(): Promise<void> {
    if (this.running || this.logged === 0) return this.running ?? Promise.resolve();
    this.seen = this.logged;
    return (this.running = this.ask().then((failure) => {
      if (failure) this.warn(`checkpoint failed: ${failure}`);
      else if (this.seen === this.logged) this.logged = this.seen = 0;
      this.running = undefined;
    }));
  }

  async close(): Promise<void> {
    await this.draining;
    await this.running;
    if (!this.worker) return;
    this.worker.postMessage('close' satisfies CheckpointRequest);
    await once(this.worker, 'exit');
  }

  private async ask(): Promise<string | undefined> {
    try {
      // A new worker would open the store by its path, which is wrong if the store or its WAL has been renamed.
      if (!this.worker && !this.store.isInPlace) return void this.wal.checkpoint('PASSIVE');
      this.worker ??= new Worker(packageFile('dist/store/sqlite/checkpoint-worker.js'), {
        workerData: this.store.path,
      }).once('error', () => (this.worker = undefined));
      this.worker.postMessage('checkpoint' satisfies CheckpointRequest);
      const [failure] = (await once(this.worker, 'message')) as [CheckpointFailure | undefined];
      if (failure) this.wal.failedWith(failure.code);
      return failure?.message;
    } catch (error) {
      return messageOf(error);
    }
  }

  private async drain(): Promise<void> {
    for (let attempt = 0; attempt < 4 && this.logged > 0; attempt++) await this.run();
    // A reader frees the WAL by renewing its transaction twice: to reach the end, and again once that is checkpointed.
    for (let move = 0; move < 2 && this.space.isWalOverlong; move++) {
      await sleep(READER_MS);
      await (this.running ??= this.ask().then(() => void (this.running = undefined)));
    }
    // If a reader or a fault holds the WAL, let it grow: waiting could hang the mount.
    this.logged = this.seen = 0;
    this.draining = undefined;
  }
}
