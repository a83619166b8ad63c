/** Ways to order work that waits. */

/** Lets a loop run a few tasks ahead of itself. The first failure is thrown at the next call. */
export class TaskWindow {
  private readonly running = new Set<Promise<void>>();
  private failure: { error: unknown } | undefined;

  constructor(private readonly width: number) {}

  /** Resolves when there is room for another. */
  async add(task: Promise<unknown>): Promise<void> {
    const finished: Promise<void> = task
      .catch((error: unknown) => (this.failure ??= { error }))
      .then(() => void this.running.delete(finished));
    this.running.add(finished);
    while (this.running.size >= this.width) await Promise.race(this.running);
    if (this.failure) await this.drain();
  }

  /** Waits for all of them, whether or not they fail. */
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
