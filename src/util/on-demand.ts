/**
 * Ways to run synchronous code that reads rows which may have to be fetched first. By default such a read
 * blocks the thread until the row has come.
 */
export interface OnDemandReads {
  /**
   * Runs `attempt` without blocking. If it reads a missing row, it is abandoned, and run again when the row
   * has arrived. So it must change nothing before it has read all that it needs.
   */
  whenFetched(attempt: () => void, fail: (error: unknown) => void): void;
  /** Fetches in the background the rows that `touch` reads, in as many rounds as that takes. */
  prefetch(touch: () => void): void;
  /**
   * Runs `work`. A read of a missing row blocks in the mode `wait`, and throws `Unfetched` in the mode
   * `throw`.
   */
  during<Result>(mode: 'wait' | 'throw', work: () => Result): Result;
}
