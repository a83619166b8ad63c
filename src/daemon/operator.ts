import { messageOf } from '../errors.js';
import type { FileSystem } from '../fs/filesystem.js';
import type { OwnedVolume } from '../volume/owned-volume.js';
import { Pace } from '../volume/pace.js';
import { planPrune } from '../volume/retention.js';
import { settingsOf } from '../volume/settings.js';
import { apply, type Context, type Operation, type ResultOf } from './operations.js';
import { Alarm } from './schedule.js';

/** A policy is first applied this long after the mount, or after it was set. */
const POLICY_DELAY_MS = 2000;

/** Runs tasks one at a time. */
class Lane {
  idle: Promise<unknown> = Promise.resolve();

  run<Result>(task: () => Promise<Result>): Promise<Result> {
    const result = this.idle.then(task);
    this.idle = result.catch(() => {});
    return result;
  }
}

/**
 * Runs operations in a live mount, and its retention policy. Collecting and tagging go on beside the other operations,
 * except a prune: that reads a state of layer 2 whose nodes its own work turns into garbage.
 */
export class Operator {
  private readonly context: Context;
  private readonly edits = new Lane();
  private readonly upkeep = new Lane();
  private readonly policy = new Alarm(() => void this.applyPolicy());
  /** The number that the next version had when the policy was last applied. */
  private appliedAt = -1;

  constructor(
    fs: FileSystem,
    private readonly owned: OwnedVolume,
    flushMappedPages: () => Promise<void>,
    private readonly log: (message: string) => void,
  ) {
    this.context = { fs, pace: new Pace(fs.volume.store), flushMappedPages };
    this.restartPolicy();
    fs.volume.headListeners.push(() => {
      if (
        this.policy.isSet ||
        fs.volume.head.nextVersion === this.appliedAt ||
        fs.volume.head.settings === '{}'
      )
        return;
      const every = settingsOf(fs.volume).policy?.every;
      if (every) this.policy.set(every);
    });
  }

  get progress(): string {
    return this.context.pace.describe();
  }

  async run<O extends Operation>(operation: O): Promise<ResultOf<O>> {
    const { name } = operation;
    const task = () => apply(this.context, operation);
    const edit = () => this.edits.run(task);
    const result = await (name === 'gc' || name === 'makeTags'
      ? this.upkeep.run(task)
      : name === 'prune'
        ? this.upkeep.run(edit)
        : edit());
    if (name === 'settings') this.restartPolicy();
    await this.owned.secure();
    return result;
  }

  /** Cuts long work short, at a point where the store is whole. */
  async stop(): Promise<void> {
    this.policy.stop();
    this.context.pace.stop();
    await this.upkeep.idle;
    await this.edits.idle;
  }

  private restartPolicy(): void {
    this.policy.cancel();
    if (settingsOf(this.context.fs.volume).policy) this.policy.set(POLICY_DELAY_MS);
  }

  private async applyPolicy(): Promise<void> {
    const { fs, pace } = this.context;
    const { volume } = fs;
    this.appliedAt = volume.head.nextVersion;
    try {
      const removed = await this.upkeep.run(() =>
        this.edits.run(async () => {
          const { every, ...rules } = settingsOf(volume).policy ?? {};
          if (!every) return 0;
          const { doomed } = await planPrune(volume, pace, { rules }, fs.files.versions);
          return (await apply(this.context, { name: 'prune', versions: doomed, branches: [] })).removed;
        }),
      );
      if (removed === 0) return;
      const { freedBytes } = await this.run({ name: 'gc' });
      this.log(`the retention policy removed ${removed} versions and freed ${freedBytes} bytes`);
    } catch (error) {
      this.log(`cannot apply the retention policy: ${messageOf(error)}`);
    }
  }
}
