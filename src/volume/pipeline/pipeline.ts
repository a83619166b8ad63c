import type { List } from '../../flexlist/node.js';
import { intentLogPath } from '../../store/sqlite/file.js';
import { NoSpaceError, describeError, messageOf } from '../../util/errors.js';
import type { FileWriter } from '../file-writer.js';
import type { Volume } from '../volume.js';
import { Backlog } from './backlog.js';
import { commitSave } from './commit-save.js';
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
 * The committer and the request thread never have the store at the same time. While the request thread has it, as during
 * an operation or after a failure, each save is committed at once.
 */
export class Pipeline implements Saver {
  private readonly backlog: Backlog;
  private log: IntentLog | undefined;
  /** The sequence of the head that will hold the last save in the log. */
  private sequence = 0;
  private loggedInodes = 0;
  /** Numbers of batches: the last with rows that bypassed the log, the last that a logged save needs, the last that is durable. */
  private streamed = 0;
  private needed = 0;
  private durable = 0;
  /** How many calls of `exclusively` are running. */
  private holders = 0;
  private takingBack: Promise<void> | undefined;
  private lastUse = -Infinity;
  private failures = 0;
  private isClosed = false;

  /** `onSave` is called for each save that the log accepts. */
  private constructor(
    private readonly volume: Volume,
    private readonly onSave: () => void,
  ) {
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
    return !this.backlog.isHandedOver && !this.isCaughtUp;
  }

  get isIdle(): boolean {
    return !this.backlog.isHandedOver || performance.now() - this.lastUse > IDLE_MS;
  }

  writeFile(list: List, unwritten?: () => number): FileWriter {
    return this.volume.writeFile(list, unwritten, () => this.stream());
  }

  save(save: Save): void {
    const { volume, backlog, log } = this;
    if (!backlog.isHandedOver || !log) {
      this.commitBacklog();
      return commitSave(volume, save);
    }
    try {
      this.append(save, log);
    } catch (error) {
      // The WAL keeps room of its own, so a save that the log has no room for may still fit. An idle committer gives way at once.
      this.renewSoon();
      if (backlog.isHandedOver) throw error;
      return this.save(save);
    }
    this.onSave();
    this.afterUse();
  }

  whenSafe(): Wait {
    const { backlog, needed } = this;
    if (backlog.isHandedOver) return backlog.whenCommitted(needed);
    return needed > backlog.committed ? this.catchUp() : undefined;
  }

  async sync(): Promise<void> {
    const { volume, backlog, log } = this;
    if (backlog.isHandedOver && log) {
      volume.store.refuseDeleted();
      const [isLogged] = await Promise.all([log.sync(), this.needed > this.durable && this.syncNeeded()]);
      if (isLogged) return;
      // The log cannot be relied on any more, so the saves have to be durable in the store.
      await this.exclusively(() => {});
    }
    await this.catchUp();
    await volume.sync();
  }

  pressure(): Wait {
    return this.takingBack ?? (this.backlog.isHandedOver ? this.backlog.pressure() : this.volume.pressure());
  }

  catchUp({ indexed = false } = {}): Wait {
    const { backlog } = this;
    if (backlog.isHandedOver)
      return backlog.whenIntentsCommitted(indexed)?.then(() => backlog.adopt()) ?? void backlog.adopt();
    try {
      this.commitBacklog();
    } catch (error) {
      return Promise.reject(error as Error);
    }
    if (indexed) this.volume.pathIndex.publish();
    return undefined;
  }

  async exclusively<Result>(work: () => Result | Promise<Result>, { mends = false } = {}): Promise<Result> {
    const wasIdle = performance.now() - this.lastUse > IDLE_MS;
    this.holders++;
    try {
      await this.takeBack().catch((error: unknown) => (mends ? undefined : Promise.reject(error as Error)));
      try {
        return await work();
      } finally {
        await this.renewLog(wasIdle);
      }
    } finally {
      if (--this.holders === 0) this.handOver();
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

  private append({ author, cause, inodes, reviews, keepsIgnored }: Save, log: IntentLog): void {
    const { volume, backlog } = this;
    const {
      branch,
      inodeLimit: nextInode,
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
      needs: Math.max(this.needed, this.streamed, backlog.adopted),
    };
    volume.endRecord();
    backlog.add(intent, (entry) => log.append(frame, entry));
    blocks.resetAddedBytes();
    this.sequence = frame.sequence;
    this.needed = frame.needs;
    this.loggedInodes += inodes.length;
  }

  /** Commits the backlog on this thread. If that fails, its saves are at least made durable where they are. */
  private commitBacklog(): void {
    try {
      this.backlog.commitHere();
    } catch (error) {
      void Promise.allSettled([this.log?.sync(), this.volume.sync()]);
      throw error;
    }
  }

  private stream(): void {
    const { store } = this.volume;
    if (!this.backlog.isHandedOver) return store.stream();
    if (!store.hasManyPending) return;
    this.streamed = this.backlog.add();
    this.afterUse();
  }

  private afterUse(): void {
    this.lastUse = performance.now();
    const isLogFull = (this.log?.bytes ?? 0) > LOG_LIMIT.bytes || this.loggedInodes > LOG_LIMIT.inodes;
    if (isLogFull || this.volume.store.space.lastAvailable < LEAST_ROOM) this.renewSoon();
  }

  /** Starts the log afresh, or stops the pipeline if it cannot go on. Whoever saves next meets any error again, and reports it. */
  private renewSoon(): void {
    if (this.holders === 0) this.exclusively(() => {}).catch(() => {});
  }

  private async syncNeeded(): Promise<void> {
    await this.whenSafe();
    const { committed } = this.backlog;
    await this.volume.sync();
    this.durable = Math.max(this.durable, committed);
  }

  /** Takes the store from the committer, and commits what is left. Writers wait meanwhile, so that little is. */
  private async takeBack(): Promise<void> {
    const { backlog } = this;
    if (backlog.isHandedOver)
      await (this.takingBack ??= backlog.takeBack().finally(() => (this.takingBack = undefined)));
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
      this.loggedInodes = 0;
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
      if (this.isClosed || backlog.isHandedOver || !backlog.canHandOver || this.failures >= MAX_FAILURES)
        return;
      if (!signingKey || !log?.isUsable || this.loggedInodes > 0 || !this.hasRoom) return;
      this.needed = backlog.handOver(signingKey);
      this.streamed = 0;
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
