import { messageOf } from '../errors.js';
import { Lane } from '../tasks.js';
import type { OwnedVolume } from '../volume/opening/owned-volume.js';
import { wouldChangeKey } from '../volume/opening/signing.js';
import { Pace } from '../volume/pace.js';
import { planPrune } from '../volume/retention/plan.js';
import { settingsOf } from '../volume/settings.js';
import { Alarm } from './alarm.js';
import { apply, type Context, type Operation, type ResultOf } from './operations.js';

/** A policy is first applied this long after the mount, or after it was set. */
const POLICY_DELAY_MS = 2000;

/** These may run long. Those that change the tree, too, take both lanes. */
const UPKEEP = ['gc', 'makeTags', 'push', 'repair'];
const BOTH = ['prune', 'pull'];

/**
 * Runs operations in a live mount, and its retention policy. Collecting, tagging and pushing go on beside the other
 * operations, except a prune or a pull: those read a state of layer 2 whose nodes their own work turns into garbage.
 */
export class Operator {
  private readonly context: Context;
  private readonly edits = new Lane();
  private readonly upkeep = new Lane();
  private readonly policy = new Alarm(() => void this.applyPolicy());
  /** The number that the next version had when the policy was last applied. */
  private appliedAt = -1;

  constructor(
    given: Omit<Context, 'pace'>,
    private readonly owned: OwnedVolume,
    private readonly log: (message: string) => void,
  ) {
    const { fs } = given;
    this.context = { ...given, pace: new Pace(fs.volume.store) };
    if (fs.isReadOnly) return;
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
    const result = await (UPKEEP.includes(name)
      ? this.upkeep.run(task)
      : BOTH.includes(name)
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
    await this.upkeep.run(() => this.edits.run(() => {}));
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
          // A prune signs a head, and a store that is only looked at must keep its key.
          if (!every || wouldChangeKey(volume)) return 0;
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
