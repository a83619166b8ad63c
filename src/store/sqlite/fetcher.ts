import type { BlockId, BlockRef } from '../../flexlist/node.js';
import { loadAddon } from '../../util/addon.js';

/**
 * `JOBS` and `JOB_BYTES` must match native/fetch.c. A job holds a block's id, its offset in the arena, its
 * size and its hash.
 */
const JOBS = 2048;
const JOB_BYTES = 48;
const ARENA_BYTES = 8 * 2 ** 20;

interface FetchAddon {
  startFetching(path: string, jobs: Uint8Array, arena: Uint8Array): boolean;
  stopFetching(): void;
  submitFetches(count: number): void;
  awaitFetch(job: number): boolean;
}

interface Job {
  readonly number: number;
  readonly block: BlockRef;
  /** The block's offset in the arena, before wrapping: take it modulo `ARENA_BYTES`. */
  readonly start: number;
}

/**
 * Prefetches blocks and checks their hashes, on a native thread and on the caller's while it waits. Blocks
 * are read into one ring buffer, the arena, because allocating a Buffer for each would cost more than reading
 * it.
 */
export class Fetcher {
  /** The kernel's own read-ahead asks for this much once it has seen a file being read in order. */
  readonly leastRead = 64 * 1024;
  readonly longestWindow = 2 * 2 ** 20;
  private readonly jobs = Buffer.alloc(JOBS * JOB_BYTES);
  private readonly arena = Buffer.allocUnsafeSlow(ARENA_BYTES);
  private readonly window = new Map<BlockId, Job>();
  private readonly queue: Job[] = [];
  private oldest = 0;
  private count = 0;
  private end = 0;

  private constructor(private readonly addon: FetchAddon) {}

  /** Returns undefined if the addon is missing or cannot start fetching. Blocks are then read on demand. */
  static start(storePath: string): Fetcher | undefined {
    const addon = loadAddon<FetchAddon>();
    if (!addon) return undefined;
    const fetcher = new Fetcher(addon);
    return addon.startFetching(storePath, fetcher.jobs, fetcher.arena) ? fetcher : undefined;
  }

  /**
   * Starts fetching as many of the blocks as fit in half the arena. This invalidates the bytes that `take`
   * has returned.
   */
  request(blocks: readonly BlockRef[]): void {
    const [firstJob, firstByte] = [this.count, this.end];
    for (const block of blocks) {
      if (this.window.has(block.id)) continue;
      const left = ARENA_BYTES - (this.end % ARENA_BYTES);
      const start = block.size > left ? this.end + left : this.end;
      if (this.count - firstJob >= JOBS / 2 || start + block.size - firstByte > ARENA_BYTES / 2) break;
      this.end = start + block.size;
      while (
        this.count - this.oldest >= JOBS ||
        this.end - (this.queue[this.oldest % JOBS]?.start ?? start) > ARENA_BYTES
      ) {
        this.addon.awaitFetch(this.oldest);
        const gone = this.queue[this.oldest++ % JOBS];
        if (this.window.get(gone.block.id) === gone) this.window.delete(gone.block.id);
      }
      const job = { number: this.count++, block, start };
      const at = (job.number % JOBS) * JOB_BYTES;
      this.jobs.writeDoubleLE(block.id, at);
      this.jobs.writeUInt32LE(start % ARENA_BYTES, at + 8);
      this.jobs.writeUInt32LE(block.size, at + 12);
      this.jobs.write(block.hash, at + 16, 'latin1');
      this.window.set(block.id, (this.queue[job.number % JOBS] = job));
    }
    if (this.count > firstJob) this.addon.submitFetches(this.count);
  }

  /** The block as stored, if it was requested, could be read and matches its hash. */
  take({ id, hash }: BlockRef): Uint8Array | undefined {
    const job = this.window.get(id);
    if (job?.block.hash !== hash || !this.addon.awaitFetch(job.number)) return undefined;
    return new Uint8Array(this.arena.buffer, job.start % ARENA_BYTES, job.block.size);
  }

  stop(): void {
    this.addon.stopFetching();
  }
}
