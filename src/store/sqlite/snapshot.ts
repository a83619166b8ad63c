import { UnableError } from '../../util/errors.js';
import { onStalledOutput } from '../../util/waiting.js';
import type { Database } from './connection.js';
import type { Space } from './space.js';
import { READER_MS } from './wal.js';

/** A reader whose output has been blocked this long ends its transaction even if the WAL is short, since it may be suspended next. */
const STALLED_MS = 3000;
const IDLE_LOOK_MS = 1000;

/**
 * A reader's long transaction. While it lasts, the writer's WAL cannot be restarted, and grows with every save. So the reader
 * ends the transaction when the WAL is too long, and continues in a new one. Rows never change, so the new transaction sees all
 * that the old one did, unless a prune or a collection has removed something in between. The reader then fails with an error.
 */
export class Snapshot {
  /** What `removals` was in the first transaction. */
  private seen: string | undefined;
  private isLetGo = false;
  private nextLook = 0;
  private readonly timer = setInterval(() => this.letGoIfInTheWay(), IDLE_LOOK_MS).unref();
  private readonly stopListening = onStalledOutput((waitedMs) =>
    waitedMs > STALLED_MS ? this.letGo() : this.letGoIfInTheWay(),
  );

  /** `removals` returns a text that changes whenever rows or versions are removed from the store. */
  constructor(
    private readonly db: Database,
    private readonly space: Space,
    private readonly removals: () => string,
  ) {}

  /** Call before each read. */
  hold(): void {
    this.letGoIfInTheWay();
    if (!this.isLetGo) return;
    this.db.exec('BEGIN');
    if (this.removals() === this.seen) return void (this.isLetGo = false);
    this.db.exec('ROLLBACK');
    throw new UnableError(
      'old data was removed from the store while this command was waiting or reading, so it cannot go on; run it again',
    );
  }

  /** Moves on to the present state of the store. */
  renew(): void {
    if (this.db.inTransaction) this.db.exec('ROLLBACK');
    this.db.exec('BEGIN');
    [this.seen, this.isLetGo] = [undefined, false];
  }

  close(): void {
    clearInterval(this.timer);
    this.stopListening();
  }

  private letGoIfInTheWay(): void {
    const time = performance.now();
    if (time < this.nextLook) return;
    this.nextLook = time + READER_MS / 2;
    if (this.space.isWalOverlong) this.letGo();
  }

  private letGo(): void {
    if (this.isLetGo || !this.db.inTransaction) return;
    this.seen ??= this.removals();
    this.db.exec('ROLLBACK');
    this.isLetGo = true;
  }
}
