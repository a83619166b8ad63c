import { execFile } from 'node:child_process';
import type { FileSystem } from '../fs/filesystem.js';
import { LiveInode } from '../fs/live-inode.js';
import { isMidTransaction } from '../fs/sqlite-locks.js';
import type { Assembly } from '../operations/assemble.js';
import { describeError, type Warn } from '../util/errors.js';
import type { AnchoredVolume } from '../volume/opening/anchored-volume.js';
import { Alarm } from './alarm.js';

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
  private readonly autosave = new Alarm(() => this.saveOpenFiles());
  private readonly mapped = new Alarm(() => void this.saveMappedFiles());
  private readonly durable = new Alarm(() => void this.makeDurable());

  private readonly fs: FileSystem;

  constructor(
    { fs, events }: Assembly,
    private readonly anchored: AnchoredVolume,
    private readonly settings: { readonly directory: string; readonly autosaveMs: number },
    private readonly log: Warn,
  ) {
    this.fs = fs;
    events.on('changed', () => this.gather.set(GATHER_MS));
    events.on('unsaved', () => this.autosave.set(settings.autosaveMs));
    events.on('mappable', () => this.mapped.set(settings.autosaveMs));
    events.on('head', () => this.durable.set(DURABLE_MS));
    // A store that has crashed or was migrated lacks second copies, which tidying writes.
    this.durable.set(DURABLE_MS);
  }

  /**
   * Has the kernel write back dirty mapped pages. A child process asks for that, because the daemon would
   * deadlock waiting on its own mount.
   */
  flushMappedPages(): Promise<void> {
    if (!this.fs.files.anyMappable) return Promise.resolve();
    const options = { cwd: '/', timeout: 20_000 };
    return new Promise((resolve) =>
      execFile('sync', ['-f', this.settings.directory], options, () => resolve()),
    );
  }

  stop(): void {
    for (const alarm of [this.gather, this.autosave, this.mapped, this.durable]) alarm.stop();
  }

  private commitGathered(): void {
    const { tree } = this.fs;
    this.fs.commitChanges({ reviews: performance.now() - tree.lostRules.lastRemoval > GATHER_MS / 2 });
    if (tree.hasChanges) this.gather.set(DURABLE_MS);
    else if (tree.lostRules.folders.size > 0) this.gather.set(GATHER_MS);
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
    await this.flushMappedPages();
    if (files.anyMappable) this.mapped.set(this.settings.autosaveMs);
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
      if (saver.isIdle) return await saver.exclusively(() => anchored.tidy());
      this.durable.set(DURABLE_MS);
      await anchored.makeDurable();
    } catch (error) {
      clearTimeout(slow);
      this.log(`cannot make the latest versions durable: ${describeError(error)}`);
      this.durable.set(DURABLE_MS);
    }
  }
}
