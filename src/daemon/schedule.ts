import type { FileSystem } from '../fs/filesystem.js';
import { LiveInode } from '../fs/live-inode.js';
import { isMidTransaction } from '../fs/sqlite-locks.js';
import type { Assembly } from '../operations/assemble.js';
import { describeError, type Warn } from '../util/errors.js';
import type { AnchoredVolume } from '../volume/opening/anchored-volume.js';
import { Alarm } from './alarm.js';
import { flushMappedPages } from './mapped-pages.js';
import type { DaemonSettings } from './settings.js';

/**
 * How long changes may wait to be committed (GATHER_MS), and commits to be synced (DURABLE_MS). Both leave a
 * margin under the promised limits of one second and five seconds.
 */
const GATHER_MS = 750;
const DURABLE_MS = 3000;

/** If the committer needs longer than this to catch up, the intent log is synced so that the five seconds still hold. */
const CATCH_UP_MS = 500;

/** The autosave of a database in mid-transaction is retried this often, for at most this long. */
const RETRY_MS = 100;
const MAX_POSTPONED_MS = 600_000;

/** The timers of a mount that commit pending changes, autosave files that stay open, and sync the store. */
export class Schedule {
  private readonly gather = new Alarm(() => this.commitGathered());
  private readonly retry = new Alarm(() => this.commitGathered());
  private readonly review = new Alarm(() => this.reviewLostRules());
  private readonly autosave = new Alarm(() => this.saveOpenFiles());
  private readonly mapped = new Alarm(() => void this.saveMappedFiles());
  private readonly durable = new Alarm(() => void this.makeDurable());

  private readonly fs: FileSystem;

  constructor(
    { fs, events }: Pick<Assembly, 'fs' | 'events'>,
    private readonly anchored: AnchoredVolume,
    private readonly settings: DaemonSettings,
    private readonly log: Warn,
  ) {
    this.fs = fs;
    events.on('changed', () => {
      // A timer that is running belongs to changes that a save has committed, and would cut this batch short.
      this.gather.restart(GATHER_MS);
      this.retry.cancel();
      this.review.set(GATHER_MS);
    });
    events.on('unsaved', () => this.autosave.set(settings.autosaveMs));
    events.on('mappable', () => this.mapped.set(settings.autosaveMs));
    events.on('head', () => this.durable.set(DURABLE_MS));
    // A store that has crashed or was migrated lacks second copies, which tidying writes.
    this.durable.set(DURABLE_MS);
  }

  stop(): void {
    for (const alarm of [this.gather, this.retry, this.review, this.autosave, this.mapped, this.durable])
      alarm.stop();
  }

  private commitGathered(): void {
    const { tree } = this.fs;
    this.fs.commitChanges();
    if (tree.hasChanges) this.retry.set(DURABLE_MS);
    if (tree.lostRules.folders.size > 0) this.review.set(0);
  }

  /** Applies the loss of rule files, once names have stopped being removed. */
  private reviewLostRules(): void {
    const { lostRules } = this.fs.tree;
    if (lostRules.folders.size === 0) return;
    if (performance.now() - lostRules.lastRemoval > GATHER_MS / 2) this.fs.commitChanges({ reviews: true });
    if (lostRules.folders.size > 0) this.review.set(GATHER_MS);
  }

  private saveOpenFiles(): void {
    const due = performance.now() - this.settings.autosaveMs;
    const { saves } = this.fs;
    let isPostponed = false;
    const mustWait = (since: number, inode: LiveInode) => this.mustWait(since, inode) && (isPostponed = true);
    try {
      saves.autosave((since, inode) => since <= due && !mustWait(since, inode));
    } catch (error) {
      this.log(`cannot save an open file: ${describeError(error)}`);
    }
    const { oldest } = saves;
    if (isPostponed) this.autosave.set(RETRY_MS);
    else if (oldest !== undefined) this.autosave.set(oldest > due ? oldest - due : this.settings.autosaveMs);
  }

  /** True if the autosave of a file, whose first unsaved write was at `since`, must wait for a transaction's end. */
  private mustWait(since: number, inode: LiveInode): boolean {
    const late = performance.now() - since - this.settings.autosaveMs;
    return late <= MAX_POSTPONED_MS && isMidTransaction(this.fs.tree, inode);
  }

  private async saveMappedFiles(): Promise<void> {
    const { files, saves } = this.fs;
    await flushMappedPages(this.fs, this.settings).catch((error: unknown) => this.log(describeError(error)));
    if (files.mappableNodes.length > 0) this.mapped.set(this.settings.autosaveMs);
    try {
      // Writes through a mapping may be a whole autosave period old when they arrive, so save them at once.
      const old = files.mappedSince(performance.now() - this.settings.autosaveMs / 2);
      saves.autosave((since, inode) => old.has(inode.number) && !this.mustWait(since, inode));
    } catch (error) {
      this.log(`cannot save a mapped file: ${describeError(error)}`);
    }
  }

  private async makeDurable(): Promise<void> {
    const {
      anchored,
      fs: { saver },
    } = this;
    const slow = setTimeout(() => void saver.sync().catch(() => {}), CATCH_UP_MS);
    try {
      await saver.catchUp();
      clearTimeout(slow);
      if (this.durable.isStopped) return;
      if (saver.isIdle) return await saver.exclusively((token) => anchored.tidy(token));
      this.durable.set(DURABLE_MS);
      await anchored.makeDurable();
    } catch (error) {
      clearTimeout(slow);
      this.log(`cannot make the latest versions durable: ${describeError(error)}`);
      this.durable.set(DURABLE_MS);
    }
  }
}
