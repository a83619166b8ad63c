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

/** These build a draft, whose new rows no head refers to yet. A collection must not begin meanwhile, and a cache must not evict them. */
const DRAFTS = ['restore', 'undo'];

/** These take no time, and must not wait for other operations. */
const AT_ONCE = ['beginRun', 'endRun'];

/** How many old versions are added to the index of deletions at a time, and the pause after each batch. */
const INDEX_BATCH = 16;
const INDEX_PAUSE_MS = 2;

/**
 * Runs operations in a live mount, and its retention policy. Collecting, tagging and pushing go on beside the other
 * operations, except a prune or a pull: those read a state of layer 2 whose nodes their own work turns into garbage.
 */
export class Operator {
  private readonly context: Context;
  private readonly edits = new Lane();
  private readonly upkeep = new Lane();
  private readonly policy = new Alarm(() => void this.applyPolicy());
  private readonly indexer = new Alarm(() => this.indexDeletions());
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
    if (!fs.volume.store.isPartial) this.indexer.set(INDEX_PAUSE_MS);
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
    const result = await this.inTurn(name, () => apply(this.context, operation));
    if (name === 'settings') this.restartPolicy();
    await this.owned.secure();
    return result;
  }

  /** Cuts long work short, at a point where the store is whole. */
  async stop(): Promise<void> {
    this.policy.stop();
    this.indexer.stop();
    this.context.pace.stop();
    await this.upkeep.run(() => this.edits.run(() => {}));
  }

  private inTurn<Result>(name: Operation['name'], task: () => Promise<Result>): Promise<Result> {
    const { edits, upkeep } = this;
    if (AT_ONCE.includes(name)) return task();
    if (name === 'gc') return upkeep.run(async () => (await edits.run(() => ({ begun: task() }))).begun);
    if (UPKEEP.includes(name)) return upkeep.run(task);
    const needsBoth =
      BOTH.includes(name) || (DRAFTS.includes(name) && this.context.fs.volume.store.isPartial);
    return needsBoth ? upkeep.run(() => edits.run(task)) : edits.run(task);
  }

  /** The first release kept no index of deletions, so its versions are added to that bit by bit, while the mount is in use. */
  private indexDeletions(): void {
    const { index, versions, store } = this.context.fs.volume;
    try {
      const hasMore = index.catchUpDeletions(versions, INDEX_BATCH);
      if (!hasMore || store.touches.isFull) store.flushTouches();
      if (hasMore) this.indexer.set(INDEX_PAUSE_MS);
    } catch (error) {
      this.log(`cannot index deletions: ${messageOf(error)}`);
    }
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
