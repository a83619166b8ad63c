import type { Warn } from '../../util/errors.js';
import type { Faults } from '../faults.js';
import type { Database, Statement } from '../sqlite/connection.js';

/** What a table needs of the store that it belongs to. */
export interface TableOwner {
  readonly db: Database;
  readonly warn: Warn;
  readonly faults: Faults;
  /** Runs `work` in a transaction that adds about `bytes` to the WAL. */
  transact(bytes: number, work: () => void): void;
  /** Call before a read, so that the reads of one turn of the event loop share a transaction. */
  beforeRead(): void;
  /** The statement with this text. It is prepared at its first use, and then kept. */
  statement(sql: string): Statement<unknown[]>;
}
