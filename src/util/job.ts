import { setImmediate } from 'node:timers/promises';
import { UnableError } from './errors.js';

const TURN_MS = 3;

export function percent(done: number, total: number): string {
  return `${Math.floor((100 * done) / Math.max(1, total))}%`;
}

/** Runs a generator to its end without yielding the thread, and returns its result. */
export function finish<Result>(steps: Iterator<unknown, Result>): Result {
  for (let step = steps.next(); ; step = steps.next()) if (step.done) return step.value;
}

/** Something that a job writes to, and that may need it to pause. */
export interface Backpressure {
  /** A promise to wait for before writing more, or undefined if writing may go on. */
  pressure(): Promise<void> | undefined;
}

/**
 * A handle on long-running work. The work uses it to yield the thread to a live mount, to report progress and
 * to notice cancellation.
 */
export class Job {
  private describe = (): string => 'Working';
  private turnEnd = 0;
  isCancelled = false;

  constructor(private readonly output?: Backpressure) {}

  /**
   * True when the job has used up its time slice. Cheap enough for a loop: `if (job.shouldYield) await
   * job.yield()`.
   */
  get shouldYield(): boolean {
    return performance.now() > this.turnEnd;
  }

  /** What the job is doing now, for the user. */
  get progress(): string {
    return this.describe();
  }

  /** Starts a stage of the job. `describe` is called only when someone asks for `progress`. */
  setProgress(describe: () => string): void {
    this.describe = describe;
  }

  /** Lets requests and timers run. Throws if the job has been cancelled. */
  async yield(): Promise<void> {
    await this.output?.pressure();
    await setImmediate();
    if (this.isCancelled)
      throw new UnableError('the volume was unmounted before this was done; run it again');
    this.turnEnd = performance.now() + TURN_MS;
  }

  /** Runs a generator to its end, and yields the thread whenever the time slice is used up. */
  async run<Result>(steps: Iterator<unknown, Result>): Promise<Result> {
    for (let step = steps.next(); ; step = steps.next()) {
      if (step.done) return step.value;
      if (this.shouldYield) await this.yield();
    }
  }

  cancel(): void {
    this.isCancelled = true;
  }
}

/** A job that never yields, so that no filesystem request runs between its steps. */
export class UninterruptedJob extends Job {
  override get shouldYield(): boolean {
    return false;
  }
}
