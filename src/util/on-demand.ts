/** The handle that `OnDemandReads.round` passes to its callback. */
export interface Round {
  /** True once the rows missed so far use up the round's budget. */
  readonly isFull: () => boolean;
  /** Adds a block to those that this round fetches, without reading it. */
  readonly needBlock: (block: { id: number; size: number }) => void;
}

/**
 * Ways to run synchronous code that reads rows which may have to be fetched first. By default such a read
 * blocks the thread until the row has come.
 */
export interface OnDemandReads {
  /** How many times an attempt of `whenFetched` has met a missing record, and a missing block. */
  readonly stalls: Readonly<Record<'records' | 'blocks', number>>;
  /** The most bytes that may be fetched ahead of a reader. */
  readonly readAheadBytes: number;
  /**
   * Runs `attempt` without blocking. If it reads a missing row, it is abandoned, and run again when the row
   * has arrived. So it must change nothing before it has read all that it needs.
   */
  whenFetched(attempt: () => void, fail: (error: unknown) => void): void;
  /** Fetches in the background the rows that `touch` reads, in as many rounds as that takes. */
  prefetch(touch: () => void): void;
  /**
   * One round of a prefetch: runs `touch`, which should miss at most `budget` bytes of rows, and fetches those.
   * Resolves to their size.
   */
  round(touch: (round: Round) => void, budget: number): Promise<number>;
  /** Fetches the newest records, in which recent history lies, with a few large requests. */
  fetchRecent(): Promise<void>;
  /**
   * Runs `work`. A read of a missing row blocks in the mode `wait`, and throws `Unfetched` in the mode
   * `throw`.
   */
  during<Result>(mode: 'wait' | 'throw', work: () => Result): Result;
}
