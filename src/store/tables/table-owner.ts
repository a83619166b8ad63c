import type { Warn } from '../../util/errors.js';
import type { Faults } from '../faults.js';
import type { Database } from '../sqlite/connection.js';

/** What a table needs of the store that it belongs to. */
export interface TableOwner {
  readonly db: Database;
  readonly warn: Warn;
  readonly faults: Faults;
  /** Runs `work` in a transaction that adds about `bytes` to the WAL. */
  transact(bytes: number, work: () => void): void;
  /** Call before a read, so that the reads of one turn of the event loop share a transaction. */
  beforeRead(): void;
}
