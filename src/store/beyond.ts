import type { DataTable } from './rows.js';

/** The rest of a volume, for a store that holds only part of it. Reading a row that is not here waits for it. */
export interface Beyond {
  /** `here` is the store's own copy, if it has one. */
  get(table: DataTable, id: number, here: Uint8Array | undefined): Uint8Array | undefined;
  /** A row did not match its hash. True if asking again may bring a better copy. */
  reject(table: DataTable, id: number): boolean;
  /**
   * Runs `attempt` at once, and again each time that the rows it lacked have come, so that nothing else waits for
   * them. It must change nothing before it has read all that it needs.
   */
  whenAtHand(attempt: () => void, fail: (error: unknown) => void): void;
  /** Fetches in the background what `touch` reads, in as many rounds as it takes. */
  prefetch(touch: () => void): void;
  /** Drops what is in memory, for ids beyond the head are about to mean other rows. */
  forget(): void;
  /** Runs `work` so that it waits for rows, or so that it throws `Unfetched` in place of that. */
  during<Result>(mode: 'wait' | 'throw', work: () => Result): Result;
}
