/** Ways to order work that waits. */

/** Runs at most so many tasks at a time, in the order in which they came. */
export class Lane {
  private readonly waiting: (() => void)[] = [];

  constructor(private free = 1) {}

  async run<Result>(task: () => Result | Promise<Result>): Promise<Result> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.free++;
    }
  }
}

/** Lets a loop run a few tasks ahead of itself. The first failure is thrown at the next call. */
export class Window {
  private readonly running = new Set<Promise<void>>();
  private failure: { error: unknown } | undefined;

  constructor(private readonly width: number) {}

  /** Resolves when there is room for another. */
  async add(task: Promise<unknown>): Promise<void> {
    const settled: Promise<void> = task
      .catch((error: unknown) => (this.failure ??= { error }))
      .then(() => void this.running.delete(settled));
    this.running.add(settled);
    while (this.running.size >= this.width) await Promise.race(this.running);
    if (this.failure) await this.drain();
  }

  /** Waits for all of them, whether or not they fail. */
  async settle(): Promise<void> {
    await Promise.all(this.running);
  }

  async drain(): Promise<void> {
    await this.settle();
    if (this.failure) throw this.failure.error;
  }
}

export function* batchesOf<Item>(items: readonly Item[], size: number): Generator<Item[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}
