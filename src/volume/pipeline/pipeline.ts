import type { List } from '../../flexlist/node.js';
import { intentLogPath } from '../../store/sqlite/file.js';
import { NoSpaceError, describeError, messageOf } from '../../util/errors.js';
import type { FileWriter } from '../file-writer.js';
import type { Volume } from '../volume.js';
import { WriterToken } from '../writer-token.js';
import { appendSave } from './append-save.js';
import { Backlog } from './backlog.js';
import { IntentLog, baseOf } from './intent-log.js';
import { savesAre } from './replay.js';
import type { Save, Saver, Wait } from './saver.js';

/** The log starts afresh at these sizes. They bound a replay, and the inodes that the live tree must hold in memory. */
const LOG_LIMIT = { bytes: 32 * 2 ** 20, inodes: 16384 };

/**
 * The pipeline runs only while the store has this much room beyond what has been claimed. That is more than the log and
 * the backlog can take, so only another program can leave an accepted save without room.
 */
const LEAST_ROOM = 128 * 2 ** 20;

const IDLE_MS = 100;

/** After this many committers have failed, the mount does without one. */
const MAX_FAILURES = 8;

/**
 * The save pipeline of a mount. A save is appended to the intent log, and the committer makes its version on another
 * thread. Large data bypasses the log, and a save that may refer to it is safe only once the store has it.
 *
 * Only one of the two threads has the writer's token at a time (see `TokenState`). While the request thread has it, as during
 * an operation or after a failure, each save is committed at once.
 */
export class Pipeline implements Saver {
  private readonly backlog: Backlog;
  private log: IntentLog | undefined;
  /** The sequence of the head that will hold the last save in the log. */
  private sequence = 0;
  /** Numbers of batches: the last with rows that bypassed the log, the last that a logged save needs, and the last that is durable. */
  private readonly batches = { streamed: 0, needed: 0, durable: 0 };
  /** How many calls of `exclusively` are running. */
  private borrowers = 0;
  private readonly token: WriterToken;
  private lastUse = -Infinity;
  private failures = 0;
  private isClosed = false;

  /** `onSave` is called for each save that the log accepts. */
  private constructor(
    private readonly volume: Volume,
    private readonly onSave: () => void,
  ) {
    this.token = new WriterToken(volume);
    this.backlog = new Backlog(volume, (reason) => this.recover(reason));
  }

  /** The store must have no intent log, so replay any first. */
  static async start(volume: Volume, onSave: () => void): Promise<Pipeline> {
    const pipeline = new Pipeline(volume, onSave);
    await pipeline.exclusively(() => {});
    return pipeline;
  }

  get isCaughtUp(): boolean {
    return this.backlog.isCaughtUp;
  }

  get isStuck(): boolean {
    return this.isHere && !this.isCaughtUp;
  }

  get isIdle(): boolean {
    return this.isHere || performance.now() - this.lastUse > IDLE_MS;
  }

  writeFile(list: List, unwritten?: () => number, volume = this.volume): FileWriter {
    return volume.writeFile(list, unwritten, () => this.stream());
  }

  save(save: Save): void {
    const { log } = this;
    if (this.isHere || !log) {
      this.commitBacklog();
      return this.token.change((transaction) => appendSave(transaction, save));
    }
    try {
      this.append(save, log);
    } catch (error) {
      // The WAL keeps room of its own, so a save that the log has no room for may still fit there. If the committer has no
      // batch in progress, this thread can take the token without waiting.
      this.renewSoon();
      if (!this.isHere) throw error;
      return this.save(save);
    }
    this.onSave();
    this.afterUse();
  }

  whenSafe(): Wait {
    const [{ backlog }, { needed }] = [this, this.batches];
    if (!this.isHere) return backlog.whenCommitted(needed);
    return needed > backlog.committed ? this.catchUp() : undefined;
  }

  async sync(): Promise<void> {
    const { volume, batches, log } = this;
    if (!this.isHere && log) {
      volume.store.refuseDeleted();
      const [isLogged] = await Promise.all([
        log.sync(),
        batches.needed > batches.durable && this.syncNeeded(),
      ]);
      if (isLogged) return;
      // The log cannot be relied on any more, so the saves have to be durable in the store.
      await this.exclusively(() => {});
    }
    await this.catchUp();
    await volume.sync();
  }

  pressure(): Wait {
    return this.isHere ? this.volume.pressure() : this.backlog.pressure();
  }

  catchUp({ indexed = false } = {}): Wait {
    const { backlog } = this;
    if (!this.isHere)
      return backlog.whenIntentsCommitted(indexed)?.then(() => backlog.adopt()) ?? void backlog.adopt();
    try {
      this.commitBacklog();
    } catch (error) {
      return Promise.reject(error as Error);
    }
    if (indexed) this.volume.index.publish();
    return undefined;
  }

  async exclusively<Result>(
    work: (token: WriterToken) => Result | Promise<Result>,
    { mends = false } = {},
  ): Promise<Result> {
    const wasIdle = performance.now() - this.lastUse > IDLE_MS;
    this.borrowers++;
    try {
      await this.takeBack().catch((error: unknown) => (mends ? undefined : Promise.reject(error as Error)));
      try {
        return await work(this.token);
      } finally {
        await this.renewLog(wasIdle);
      }
    } finally {
      if (--this.borrowers === 0) this.handOver();
    }
  }

  async close(): Promise<string | undefined> {
    const { volume } = this;
    this.isClosed = true;
    let isDurable = false;
    try {
      await this.takeBack();
      await volume.sync();
      isDurable = true;
      return undefined;
    } catch (error) {
      if (this.isCaughtUp || !(await this.log?.sync())) throw error;
      const waiting = `${savesAre(this.sequence - volume.head.sequence)} waiting in ${intentLogPath(volume.path)}`;
      return `${waiting}, because ${messageOf(error)}. Keep that file beside the store until the next mount`;
    } finally {
      await this.backlog.close();
      await this.log?.close({ remove: isDurable });
    }
  }

  private append(
    { author, cause, inodes, reviews, keepsIgnored, branch = this.volume.branch }: Save,
    log: IntentLog,
  ): void {
    const { volume, backlog } = this;
    const {
      inodes: { next: nextInode },
      files: { blocks },
    } = volume;
    const intent = {
      author,
      cause,
      inodes,
      reviews,
      keepsIgnored,
      branch,
      time: Date.now(),
      addedBytes: blocks.addedBytes,
      nextInode,
    };
    const frame = {
      sequence: this.sequence + 1,
      needs: Math.max(this.batches.needed, this.batches.streamed, backlog.adopted),
    };
    volume.endRecord();
    backlog.add(intent, (entry) => log.append(frame, entry, inodes.length));
    blocks.resetAddedBytes();
    this.sequence = frame.sequence;
    this.batches.needed = frame.needs;
  }

  private get isHere(): boolean {
    return this.backlog.tokenIsWith === 'request thread';
  }

  /** Commits the backlog on this thread. If that fails, its saves are at least made durable where they are. */
  private commitBacklog(): void {
    try {
      this.backlog.commitHere(this.token);
    } catch (error) {
      void Promise.allSettled([this.log?.sync(), this.volume.sync()]);
      throw error;
    }
  }

  private stream(): void {
    const { store } = this.volume;
    if (this.isHere) return store.stream();
    if (!store.hasManyPending) return;
    this.batches.streamed = this.backlog.add();
    this.afterUse();
  }

  private afterUse(): void {
    this.lastUse = performance.now();
    const isLogFull = this.log && (this.log.bytes > LOG_LIMIT.bytes || this.log.inodes > LOG_LIMIT.inodes);
    if (isLogFull || this.volume.store.space.lastAvailable < LEAST_ROOM) this.renewSoon();
  }

  /** Starts the log afresh, or stops the pipeline if it cannot go on. Whoever saves next meets any error again, and reports it. */
  private renewSoon(): void {
    if (this.borrowers === 0) this.exclusively(() => {}).catch(() => {});
  }

  private async syncNeeded(): Promise<void> {
    await this.whenSafe();
    const { committed } = this.backlog;
    await this.volume.sync();
    this.batches.durable = Math.max(this.batches.durable, committed);
  }

  /** Takes the store from the committer, and commits what is left. Writers wait meanwhile, so that little is. */
  private async takeBack(): Promise<void> {
    if (!this.isHere) await this.backlog.takeBack();
    try {
      this.commitBacklog();
    } catch (error) {
      if (!(error instanceof NoSpaceError)) throw error;
      // Otherwise neither a prune nor a collection could make room.
      await this.volume.store.space.whileDeleting(() => this.commitBacklog());
    }
  }

  /** Makes the store durable, and then starts the log afresh. A failure only means that the pipeline may stay off. */
  private async renewLog(shrink: boolean): Promise<void> {
    const { volume } = this;
    try {
      if (shrink) this.backlog.shrink();
      if (this.isClosed) return;
      this.commitBacklog();
      const base = baseOf(volume);
      await volume.sync();
      if (this.log?.isDeleted) {
        const { log } = this;
        this.log = undefined;
        await log.close({ remove: false });
      }
      if (this.isClosed) return;
      if (this.log) this.log.restart(base, { shrink: shrink || !this.hasRoom });
      else if (this.hasRoom && volume.store.isInPlace) this.log = IntentLog.create(volume, base);
    } catch (error) {
      volume.store.warn(`cannot start the intent log: ${describeError(error)}`);
    }
  }

  private get hasRoom(): boolean {
    return this.volume.store.space.available >= LEAST_ROOM;
  }

  private handOver(): void {
    const { volume, backlog, log } = this;
    const { signingKey } = volume;
    try {
      if (this.isClosed || !this.isHere || !backlog.canHandOver || this.failures >= MAX_FAILURES) return;
      if (!signingKey || !log?.isUsable || log.inodes > 0 || !this.hasRoom) return;
      this.batches.needed = backlog.handOver(this.token, signingKey);
      this.batches.streamed = 0;
      this.sequence = volume.head.sequence;
    } catch (error) {
      volume.store.warn(`cannot start the committer: ${describeError(error)}`);
    }
  }

  /** Does the failed committer's work on this thread. The next `exclusively` starts another committer. */
  private recover(reason: string): void {
    const { warn } = this.volume.store;
    this.failures++;
    warn(`the committer has failed, and the request thread does its work: ${reason}`);
    try {
      this.commitBacklog();
    } catch (error) {
      warn(`the latest saves wait in the intent log: ${describeError(error)}`);
    }
  }
}
