/** Helpers for running asynchronous work with limited concurrency, and in batches. */

/**
 * Lets a loop keep up to `width` tasks running at once. The first failure is thrown by the next `add` or
 * `drain`.
 */
export class TaskWindow {
  private readonly running = new Set<Promise<void>>();
  private failure: { error: unknown } | undefined;

  constructor(private readonly width: number) {}

  /** Adds a running task, and resolves when there is room for another. */
  async add(task: Promise<unknown>): Promise<void> {
    const finished: Promise<void> = task
      .catch((error: unknown) => (this.failure ??= { error }))
      .then(() => void this.running.delete(finished));
    this.running.add(finished);
    while (this.running.size >= this.width) await Promise.race(this.running);
    if (this.failure) await this.drain();
  }

  /** Waits for all the running tasks, and does not throw if they fail. */
  async waitForAll(): Promise<void> {
    await Promise.all(this.running);
  }

  async drain(): Promise<void> {
    await this.waitForAll();
    if (this.failure) throw this.failure.error;
  }
}

export function* batchesOf<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}
