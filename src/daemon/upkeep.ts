import { ignoredTreesOf } from '../format/head.js';
import type { Assembly } from '../operations/assemble.js';
import { keepsOldIgnored } from '../operations/merge-bases.js';
import type { OperationQueue } from '../operations/queue.js';
import { hasMuchGarbage, hasUnerasedPurge, mayHaveGarbage } from '../upkeep/retention/collect.js';
import { describeError, type Warn } from '../util/errors.js';
import { settingsOf } from '../volume/settings.js';
import { Alarm } from './alarm.js';

/** A policy is first applied this long after the mount, or after it was set. */
const POLICY_DELAY_MS = 2000;

/** How long after a new head the garbage is weighed, and how long after a failure to collect it. */
const GARBAGE_MS = { usual: 2000, afterFailure: 600_000 };

/** A write that has no room waits this long for a collection to start. What holds that up may be waiting for the write. */
const START_MS = 10_000;

/** The timers of a writable mount's background work: the retention policy, collecting garbage, and catching up with indexes. */
export class Upkeep {
  private readonly policy = new Alarm(() => void this.applyPolicy());
  private readonly garbage = new Alarm(() => void this.collectIfDue());
  private isCollecting = false;
  private makingRoom: Promise<void> | undefined;
  /** The head's `removals` when the history index was last known to be complete. A rewrite that fails half-way leaves it behind. */
  private indexedAt: number | undefined;
  /** The head's `nextVersion` when the policy was last applied. */
  private appliedAt = -1;

  constructor(
    private readonly assembly: Assembly,
    private readonly queue: OperationQueue,
    private readonly log: Warn,
  ) {
    const { volume, fs, events } = assembly;
    this.restartPolicy();
    this.indexedAt = volume.index.isBehind ? undefined : volume.head.removals;
    this.garbage.set(GARBAGE_MS.usual);
    events.on('full', (answer) => answer(this.makeRoom()));
    events.on('head', () => {
      if (!this.isCollecting) this.garbage.set(GARBAGE_MS.usual);
      const { nextVersion, settings } = volume.head;
      const isApplied = nextVersion === this.appliedAt && fs.saver.isCaughtUp;
      if (this.policy.isSet || isApplied || settings === '{}') return;
      const every = settingsOf(volume).policy?.every;
      if (every) this.policy.set(every);
    });
  }

  /** Call when the volume's settings have changed. */
  restartPolicy(): void {
    this.policy.cancel();
    if (settingsOf(this.assembly.volume).policy) this.policy.set(POLICY_DELAY_MS);
  }

  stop(): void {
    this.policy.stop();
    this.garbage.stop();
  }

  /** Collects garbage for a write that has no room. Undefined if there is none to speak of. */
  private makeRoom(): Promise<void> | undefined {
    const { volume, drives } = this.assembly;
    if (this.makingRoom || this.garbage.isStopped) return this.makingRoom;
    // The pending changes may have removed an ignored file.
    if (ignoredTreesOf(volume.head).some(({ tree }) => tree)) drives.commitChanges();
    if (!mayHaveGarbage(volume) && (volume.onDemand || !keepsOldIgnored(volume))) return undefined;
    return (this.makingRoom = new Promise<void>((resolve) => {
      const late = setTimeout(resolve, START_MS);
      this.queue
        .run(
          { name: 'gc', quick: true, isFull: true },
          { isAwaited: true, onStart: () => clearTimeout(late) },
        )
        .then(
          ({ freedBytes }) => this.log(`the disk was full, and collecting garbage freed ${freedBytes} bytes`),
          (error: unknown) => this.log(`cannot collect garbage: ${describeError(error)}`),
        )
        .finally(() => {
          this.makingRoom = undefined;
          resolve();
        });
    }));
  }

  /** Brings the history index up to date, collects the old content of ignored files, and finishes a purge that was cut short. */
  private async collectIfDue(): Promise<void> {
    const { volume, fs, upstream } = this.assembly;
    const isDue = () => hasUnerasedPurge(volume) || (!upstream?.cache && hasMuchGarbage(volume));
    this.isCollecting = true;
    try {
      await fs.saver.catchUp();
      const { removals } = volume.head;
      if (this.indexedAt !== removals && !this.garbage.isStopped) await this.queue.run({ name: 'index' });
      this.indexedAt = removals;
      if (!isDue() || this.garbage.isStopped) return;
      const { freedBytes, erased } = await this.queue.run({ name: 'gc', quick: true });
      this.log(`collecting garbage freed ${freedBytes} bytes`);
      this.garbage.set(erased === false ? GARBAGE_MS.afterFailure : GARBAGE_MS.usual);
    } catch (error) {
      if (!this.garbage.isStopped) this.log(`cannot collect garbage: ${describeError(error)}`);
      this.garbage.set(GARBAGE_MS.afterFailure);
    } finally {
      this.isCollecting = false;
    }
  }

  private async applyPolicy(): Promise<void> {
    try {
      await this.assembly.fs.saver.catchUp();
      this.appliedAt = this.assembly.volume.head.nextVersion;
      const removed = await this.queue.applyPolicy();
      if (removed === 0) return;
      const { freedBytes } = await this.queue.run({ name: 'gc', quick: true });
      this.log(`the retention policy removed ${removed} versions and freed ${freedBytes} bytes`);
    } catch (error) {
      this.log(`cannot apply the retention policy: ${describeError(error)}`);
    }
  }
}
