import type { Writer } from '../../encoding/writer.js';
import { BATCH_LIMIT } from '../../store/tables/counters.js';
import type { OwnerKey } from '../../trust/owner-key.js';
import { describeError } from '../../util/errors.js';
import type { Handover, Volume } from '../volume.js';
import { Batch, SharedWriter } from './batch.js';
import { commitEntries } from './commit-entries.js';
import { Committer } from './committer.js';
import type { Intent } from './entry.js';
import type { Committed, Start } from './messages.js';
import type { Wait } from './saver.js';

/** A batch is closed at one of these sizes. An idle committer gets it sooner: at this age, or when somebody waits for it. */
const BATCH = { bytes: 2 ** 19, inodes: 256, milliseconds: 50 };
/** The committer has the next batch at hand when it ends one. */
const MAX_SENT = 2;
/** Writers wait while the backlog has one of these sizes, or its oldest batch that age. */
const FULL = { bytes: 24 * 2 ** 20, inodes: 2048, milliseconds: 1000 };
/** The memory of a larger batch is not used again. */
const REUSED_BYTES = 2 ** 22;

/**
 * The saves and rows that are not in the store yet, in batches. Between `handOver` and `takeBack` the committer
 * writes them, and nothing else may write to the store. At other times `commitHere` does.
 */
export class Backlog {
  /** The number of the last batch that is in the store. */
  committed: number;
  /** The number of the batch that made the last head that the volume has adopted. */
  adopted = 0;
  /** True from `handOver` until the store has been taken back. */
  isHandedOver = false;
  private open: Batch;
  /** The batches before the open one, oldest first. The committer has the first `sentCount` of them. */
  private readonly closed: Batch[] = [];
  private sentCount = 0;
  private readonly size = { bytes: 0, inodes: 0 };
  private readonly spareWriters: Writer[] = [];
  private lastWithIntent = 0;
  /** The committer's last head, until the volume adopts it. */
  private newest: { handover: Handover; batch: number } | undefined;
  private committer: Committer | undefined;
  /** What the committer needs to know first, until it has been sent. */
  private start: Start | undefined;
  /** The committer gets no batch after this one. */
  private lastToSend = 0;
  /** True if the committer may hold rows of the path index in memory. */
  private isIndexPending = false;
  private timer: NodeJS.Timeout | undefined;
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
    this.isIndexPending ||= intent !== undefined;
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

  /** Like `whenCommitted`, for every intent so far, and with `indexed` for their rows of the path index too. */
  whenIntentsCommitted(indexed: boolean): Wait {
    if (!indexed || !this.isIndexPending) return this.whenCommitted(this.lastWithIntent);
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

  /** While the backlog is full, a promise that resolves when it has moved. */
  pressure(): Wait {
    const { closed, size } = this;
    const isOld = closed.length > 0 && performance.now() - closed[0].since > FULL.milliseconds;
    return size.bytes >= FULL.bytes || size.inodes >= FULL.inodes || isOld ? this.nextProgress() : undefined;
  }

  /**
   * Gives the store to the committer. Returns the number of a batch that stands for all that has been written here, or 0
   * if all of that is durable.
   */
  handOver(key: OwnerKey): number {
    const { volume } = this;
    const { isSynced } = volume.store;
    if (!isSynced) this.commitBatches();
    volume.pathIndex.publish();
    this.start = { ...volume.handover, secretKey: key.export() };
    this.adopted = 0;
    this.isHandedOver = true;
    this.lastToSend = Infinity;
    return isSynced ? 0 : this.committed;
  }

  /** Waits for the committer to finish what it has now, and takes the store back. What is added meanwhile stays in the backlog. */
  async takeBack(): Promise<void> {
    if (!this.isEmpty || this.isIndexPending) {
      this.open.askForIndex();
      this.closeOpen();
    }
    this.lastToSend = this.open.number - 1;
    this.advance();
    while (this.committed < this.lastToSend && this.isHandedOver) await this.nextProgress();
    this.tookBack();
  }

  /** Commits the whole backlog on this thread. If that fails, the backlog stays, and whoever waits for it gets the error. */
  commitHere(): void {
    if (!this.isEmpty || this.open.isAwaited) this.commitBatches();
  }

  /** Frees the memory that a time of heavy writing has left. */
  shrink(): void {
    this.spareWriters.length = 0;
  }

  /** Call after `takeBack`. */
  async close(): Promise<void> {
    await this.committer?.close();
  }

  private commitBatches(): void {
    const batches = [...this.closed, this.open];
    try {
      commitEntries(
        this.volume,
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
    const { open, closed } = this;
    if (open.bytes >= BATCH.bytes || open.inodes >= BATCH.inodes) {
      this.closeOpen();
    } else if (closed.length < MAX_SENT && (open.bytes > 0 || open.isAwaited)) {
      const left = open.isAwaited ? 0 : open.since + BATCH.milliseconds - performance.now();
      if (left <= 0) this.closeOpen();
      else this.timer ??= setTimeout(() => ((this.timer = undefined), this.advance()), left);
    }
    while (
      this.sentCount < Math.min(MAX_SENT, closed.length) &&
      closed[this.sentCount].number <= this.lastToSend
    ) {
      // The WAL can start afresh only if nothing is written to it while its last checkpoint runs.
      const checkpoint = this.volume.store.pressure();
      if (checkpoint) return void checkpoint.then(() => this.advance());
      this.send(closed[this.sentCount++]);
    }
  }

  private send({ number, out, indexed }: Batch): void {
    const {
      start,
      volume: { store },
    } = this;
    this.start = undefined;
    try {
      const dedup = store.dedup.isFull ? store.dedup.lend() : undefined;
      this.committer ??= this.startCommitter();
      this.committer.send({ number, entries: out.view(), start, dedup, indexed });
    } catch (error) {
      // The caller may be in the middle of a save, and must not see the store change hands.
      this.lastToSend = 0;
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
    const batch = this.closed.shift() as Batch;
    this.sentCount--;
    if (handover) this.newest = { handover, batch: batch.number };
    if (wroteDedup) store.dedup.endLoan();
    if (batch.indexed) this.isIndexPending = [...this.closed, this.open].some(({ inodes }) => inodes > 0);
    if (walBytes > 0) store.noteWrite(walBytes);
    warnings.forEach(store.warn);
    this.retire(batch);
    this.advance();
  }

  /** A batch that was committed and never answered is committed again, which only leaves some garbage. */
  private fail(reason: string): void {
    this.committer = undefined;
    this.tookBack();
    this.onFailure(reason);
  }

  private tookBack(): void {
    const { store } = this.volume;
    if (!this.isHandedOver) return;
    clearTimeout(this.timer);
    this.timer = undefined;
    this.isHandedOver = this.isIndexPending = false;
    this.sentCount = this.lastToSend = 0;
    this.madeProgress();
    this.adopt();
    store.dedup.endLoan();
    store.paths.reload();
  }

  private closeOpen(): void {
    const { open, size } = this;
    this.closed.push(open);
    size.bytes += open.bytes;
    size.inodes += open.inodes;
    this.open = new Batch(this.open.number + 1, this.spareWriters.pop() ?? new SharedWriter());
  }

  private retire(batch: Batch): void {
    this.volume.store.endLoan(batch.rows);
    this.committed = batch.number;
    this.size.bytes -= batch.bytes;
    this.size.inodes -= batch.inodes;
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
