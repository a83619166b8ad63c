import { UnableError } from '../../util/errors.js';
import { onStalledOutput } from '../../util/waiting.js';
import type { Database } from './connection.js';
import type { Space } from './space.js';
import { READER_MS } from './wal.js';

/** After its output has been stalled this long, a reader lets go even of a short WAL, since it may be suspended next. */
const STALLED_MS = 3000;
const IDLE_LOOK_MS = 1000;

/**
 * A reader's long transaction. While it lasts, the writer's WAL cannot start afresh, and grows with every save. So the reader
 * lets go when the WAL has become overlong, and goes on in a new transaction. Rows never change, so that shows all that
 * the old one did, unless something was removed in between. The reader then ends with an error.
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
