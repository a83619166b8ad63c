import type { BlockFetcher } from '../blocks/block-store.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { DataTable, DedupEntry } from './rows.js';

/** Supplies the rows that a cache or a view lacks. A store is given its source when it is opened. */
export interface RowSource extends OnDemandReads {
  /** Fetches the blocks of a file ahead of a reader. */
  readonly fetcher?: BlockFetcher;
  /** True if fetched rows stay in the store, so that deduplication can use them. */
  readonly keepsRows: boolean;
  /** Returns a row, and fetches it if need be. `local` is the store's own copy, if it has one. */
  get(table: DataTable, id: number, local: Uint8Array | undefined): Uint8Array | undefined;
  /** Reports a row that did not match its hash. True if asking again may bring a better copy. */
  reject(table: DataTable, id: number): boolean;
  /** True if new data may refer to the block or node that deduplication has found. */
  mayReuse(entry: DedupEntry): boolean;
  /** Fetches rows ahead of need. Resolves when they have arrived, or are known to be missing. */
  fetch(table: DataTable, ids: readonly number[]): Promise<void>;
  /** Runs `work` again and again, and fetches the rows that it has missed, until it misses none. */
  gather<Result>(work: () => Result): Promise<Result>;
  /** Drops the rows that are in memory. A pull calls this, because it gives ids that were in use here to the remote's rows. */
  forget(): void;
  close(): void;
}
