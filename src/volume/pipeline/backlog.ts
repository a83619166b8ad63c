import type { Writer } from '../../encoding/writer.js';
import { BATCH_LIMIT } from '../../store/tables/counters.js';
import type { OwnerKey } from '../../trust/owner-key.js';
import { describeError } from '../../util/errors.js';
import type { Handover, Volume } from '../volume.js';
import type { WriterToken } from '../writer-token.js';
import { Batch, SharedWriter } from './batch.js';
import { commitEntries } from './commit-entries.js';
import { Committer } from './committer.js';
import type { Intent } from './entry.js';
import type { Committed, Start } from './messages.js';
import type { Wait } from './saver.js';

/** A batch is closed once it has this many bytes or inodes. If the committer has room for it, it is also closed at this age, or as soon as somebody waits for it. */
const BATCH = { bytes: 2 ** 19, inodes: 256, milliseconds: 50 };
/** The committer is sent this many batches at a time, so that it can start the next without waiting for a message. */
const MAX_SENT = 2;
/** Writers wait while the closed batches have this many bytes or inodes, or the oldest has this age. */
const FULL = { bytes: 24 * 2 ** 20, inodes: 2048, milliseconds: 1000 };
/** A batch's buffer is reused for a later batch, unless it has grown beyond this size. */
const REUSED_BYTES = 2 ** 22;

/** The time during which the committer has the store. */
interface Turn {
  /** What the committer needs to know first, until that has been sent. */
  start: Start | undefined;
  /** How many of the closed batches the committer has been sent. */
  sent: number;
  /** The committer gets no batch after this one. */
  lastToSend: number;
  /** True if the committer may hold rows of the history index in memory. */
  isIndexPending: boolean;
  /** Set once the store has been asked back. It resolves when the turn is over. */
  ending?: Promise<void>;
  timer?: NodeJS.Timeout;
}

/**
 * Which thread has the writer's token. `returning` means that the committer is finishing the batches that it has, and gets no more.
 *
 *     request thread --handOver--> committer --takeBack--> returning --> request thread
 *
 * If the committer fails, the token returns at once.
 */
export type TokenState = 'request thread' | 'committer' | 'returning';

/** The saves and rows that are not in the store yet, in batches. The thread that has the writer's token commits them. */
export class Backlog {
  /** The number of the last batch that is in the store. */
  committed: number;
  /** The number of the batch that made the last head that the volume has adopted. */
  adopted = 0;
  private open: Batch;
  /** The batches before the open one, oldest first. */
  private readonly closed: Batch[] = [];
  private readonly spareWriters: Writer[] = [];
  private lastWithIntent = 0;
  /** The committer's last head, until the volume adopts it. */
  private newest: { handover: Handover; batch: number } | undefined;
  private committer: Committer | undefined;
  private turn: Turn | undefined;
  private progress: { promise: Promise<void>; resolve: () => void } | undefined;

  /** `onFailure` is called when the committer has failed or died. The store has been taken back by then. */
  constructor(
    private readonly volume: Volume,
    private readonly onFailure: (reason: string) => void,
  ) {
    const stored = volume.store.counters.get('batch');
    this.committed = Number.isInteger(stored) && stored > 0 && stored < BATCH_LIMIT ? stored : 0;
    this.open = new Batch(this.committed + 1, new SharedWriter());
  }

  get tokenIsWith(): TokenState {
    return !this.turn ? 'request thread' : this.turn.ending ? 'returning' : 'committer';
  }

  get isEmpty(): boolean {
    return this.closed.length === 0 && this.open.bytes === 0;
  }

  /** True if the volume's head holds every intent so far. */
  get isCaughtUp(): boolean {
    return this.committed >= this.lastWithIntent && !this.newest;
  }

  /** False if no committer runs and none can start, because it would open the store by a path that has changed. */
  get canHandOver(): boolean {
    return this.isEmpty && (this.committer !== undefined || this.volume.store.isInPlace);
  }

  /** Adds the store's pending rows, and an intent if one is given. Returns the number of their batch. */
  add(intent?: Intent, log?: (entry: Uint8Array) => void): number {
    const {
      open,
      volume: { store },
    } = this;
    store.lend(open.add({ rows: store.pendingRows, intent }, log));
    if (intent) this.lastWithIntent = open.number;
    if (intent && this.turn) this.turn.isIndexPending = true;
    this.advance();
    return open.number;
  }

  /** Ends when a batch is in the store. Call it only while the committer has the store. */
  whenCommitted(number: number): Wait {
    if (number <= this.committed) return undefined;
    const wait = (this.closed.find((batch) => batch.number === number) ?? this.open).whenCommitted();
    this.advance();
    return wait;
  }

  /** Like `whenCommitted`, for every intent so far, and with `indexed` for their rows of the history index too. */
  whenIntentsCommitted(indexed: boolean): Wait {
    if (!indexed || !this.turn?.isIndexPending) return this.whenCommitted(this.lastWithIntent);
    this.open.askForIndex();
    return this.whenCommitted(this.open.number);
  }

  /** Moves the volume to the committer's last head. Its nodes then have to be loaded again, so this is done only at need. */
  adopt(): void {
    if (!this.newest) return;
    this.volume.takeOver(this.newest.handover);
    this.adopted = this.newest.batch;
    this.newest = undefined;
  }

  /** What writers must wait for while the backlog is full, or the token is on its way back. */
  pressure(): Wait {
    const { closed, turn } = this;
    if (turn?.ending || closed.length === 0) return turn?.ending;
    const total = (field: 'bytes' | 'inodes') => closed.reduce((sum, batch) => sum + batch[field], 0);
    const isOld = performance.now() - closed[0].since > FULL.milliseconds;
    return isOld || total('bytes') >= FULL.bytes || total('inodes') >= FULL.inodes
      ? this.nextProgress()
      : undefined;
  }

  /**
   * Gives the store to the committer. Returns the number of a batch that stands for all that has been written here, or 0
   * if all of that is durable.
   */
  handOver(token: WriterToken, key: OwnerKey): number {
    const { volume } = this;
    const { isSynced } = volume.store;
    if (!isSynced) this.commitBatches(token);
    volume.index.publish();
    const start = { ...volume.handover, secretKey: key.export() };
    this.turn = { start, sent: 0, lastToSend: Infinity, isIndexPending: false };
    this.adopted = 0;
    volume.store.setLent(true);
    return isSynced ? 0 : this.committed;
  }

  /** Waits for the committer to finish what it has now, and ends its turn. What is added meanwhile stays in the backlog. */
  takeBack(): Wait {
    const { turn } = this;
    const end = async (turn: Turn): Promise<void> => {
      if (!this.isEmpty || turn.isIndexPending) {
        this.open.askForIndex();
        this.closeOpen();
      }
      turn.lastToSend = this.open.number - 1;
      this.advance();
      while (this.committed < turn.lastToSend && this.turn === turn) await this.nextProgress();
      if (this.turn === turn) this.endTurn();
    };
    return turn && (turn.ending ??= end(turn));
  }

  /** Commits the whole backlog on this thread. If that fails, the backlog stays, and whoever waits for it gets the error. */
  commitHere(token: WriterToken): void {
    if (!this.isEmpty || this.open.isAwaited) this.commitBatches(token);
  }

  /** Frees the memory that a time of heavy writing has left. */
  shrink(): void {
    this.spareWriters.length = 0;
  }

  /** Call after `takeBack`. */
  async close(): Promise<void> {
    await this.committer?.close();
  }

  private commitBatches(token: WriterToken): void {
    const batches = [...this.closed, this.open];
    try {
      commitEntries(
        token,
        batches.map(({ out }) => out.view()),
        { batch: this.open.number },
      );
    } catch (error) {
      for (const batch of batches) batch.end(error as Error);
      throw error;
    }
    this.closeOpen();
    this.closed.length = 0;
    for (const batch of batches) this.retire(batch);
  }

  /** Closes the open batch if it is due, and keeps the committer supplied. */
  private advance(): void {
    const { open, closed, turn } = this;
    if (!turn) return;
    if (open.bytes >= BATCH.bytes || open.inodes >= BATCH.inodes) {
      this.closeOpen();
    } else if (closed.length < MAX_SENT && (open.bytes > 0 || open.isAwaited)) {
      const left = open.isAwaited ? 0 : open.since + BATCH.milliseconds - performance.now();
      if (left <= 0) this.closeOpen();
      else turn.timer ??= setTimeout(() => ((turn.timer = undefined), this.advance()), left);
    }
    while (turn.sent < Math.min(MAX_SENT, closed.length) && closed[turn.sent].number <= turn.lastToSend) {
      // The WAL can start afresh only if nothing is written to it while its last checkpoint runs.
      const checkpoint = this.volume.store.pressure();
      if (checkpoint) return void checkpoint.then(() => this.advance());
      this.send(closed[turn.sent++], turn);
    }
  }

  private send({ number, out, indexed }: Batch, turn: Turn): void {
    const [{ store }, { start }] = [this.volume, turn];
    turn.start = undefined;
    try {
      const dedup = store.dedup.isFull ? store.dedup.lend() : undefined;
      this.committer ??= this.startCommitter();
      this.committer.send({ number, entries: out.view(), start, dedup, indexed });
    } catch (error) {
      // The caller may be in the middle of a save, and must not see the store change hands.
      turn.lastToSend = 0;
      queueMicrotask(() => this.fail(describeError(error)));
    }
  }

  private startCommitter(): Committer {
    const { store, session, encryption } = this.volume;
    return new Committer(
      { store: store.access, session, secrets: encryption.keys?.secrets },
      { committed: (answer) => this.onCommitted(answer), failed: (reason) => this.fail(reason) },
    );
  }

  private onCommitted({ handover, walBytes, warnings, wroteDedup }: Committed): void {
    const { store } = this.volume;
    const [batch, turn] = [this.closed.shift() as Batch, this.turn as Turn];
    turn.sent--;
    if (handover) this.newest = { handover, batch: batch.number };
    if (wroteDedup) store.dedup.endLoan();
    if (batch.indexed) turn.isIndexPending = [...this.closed, this.open].some(({ inodes }) => inodes > 0);
    if (walBytes > 0) store.noteWrite(walBytes);
    warnings.forEach(store.warn);
    this.retire(batch);
    this.advance();
  }

  /** Ends the turn of a committer that has failed. If it had committed a batch without answering, that batch is committed again, which only leaves some garbage. */
  private fail(reason: string): void {
    this.committer = undefined;
    if (this.turn) this.endTurn();
    this.onFailure(reason);
  }

  private endTurn(): void {
    const { store, index } = this.volume;
    clearTimeout(this.turn?.timer);
    this.turn = undefined;
    store.setLent(false);
    this.madeProgress();
    this.adopt();
    store.dedup.endLoan();
    index.reload();
  }

  private closeOpen(): void {
    this.closed.push(this.open);
    this.open = new Batch(this.open.number + 1, this.spareWriters.pop() ?? new SharedWriter());
  }

  private retire(batch: Batch): void {
    this.volume.store.endLoan(batch.rows);
    this.committed = batch.number;
    if (batch.bytes < REUSED_BYTES) this.spareWriters.push(batch.out.reset());
    batch.end();
    this.madeProgress();
  }

  private nextProgress(): Promise<void> {
    if (!this.progress) {
      let resolve = (): void => {};
      this.progress = { promise: new Promise((done) => (resolve = done)), resolve };
    }
    return this.progress.promise;
  }

  private madeProgress(): void {
    this.progress?.resolve();
    this.progress = undefined;
  }
}
