import type { Assembly } from '../operations/assemble.js';
import type { OperationQueue } from '../operations/queue.js';
import { describeError, type Warn } from '../util/errors.js';
import { settingsOf } from '../volume/settings.js';
import { Alarm } from './alarm.js';

/** A policy is first applied this long after the mount, or after it was set. */
const POLICY_DELAY_MS = 2000;

/** The pause between two batches of old versions that are added to the index of deletions. */
const INDEX_PAUSE_MS = 2;

/** The timers of a writable mount's background work: the retention policy, and indexing old deletions. */
export class Upkeep {
  private readonly policy = new Alarm(() => void this.applyPolicy());
  private readonly indexer = new Alarm(() => this.indexDeletions());
  /** The head's `nextVersion` when the policy was last applied. */
  private appliedAt = -1;

  constructor(
    private readonly assembly: Assembly,
    private readonly queue: OperationQueue,
    private readonly log: Warn,
  ) {
    const { volume, events } = assembly;
    this.restartPolicy();
    this.indexer.set(INDEX_PAUSE_MS);
    events.on('head', () => {
      const { nextVersion, settings } = volume.head;
      if (this.policy.isSet || nextVersion === this.appliedAt || settings === '{}') return;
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
    this.indexer.stop();
  }

  /**
   * The first release kept no index of deletions, so its versions are added bit by bit while the mount is in
   * use.
   */
  private indexDeletions(): void {
    const { pathIndex, versions } = this.assembly.volume;
    try {
      if (pathIndex.catchUpDeletions(versions)) this.indexer.set(INDEX_PAUSE_MS);
    } catch (error) {
      this.log(`cannot index deletions: ${describeError(error)}`);
    }
  }

  private async applyPolicy(): Promise<void> {
    this.appliedAt = this.assembly.volume.head.nextVersion;
    try {
      const removed = await this.queue.applyPolicy();
      if (removed === 0) return;
      const { freedBytes } = await this.queue.run({ name: 'gc' });
      this.log(`the retention policy removed ${removed} versions and freed ${freedBytes} bytes`);
    } catch (error) {
      this.log(`cannot apply the retention policy: ${describeError(error)}`);
    }
  }
}
