import pLimit from 'p-limit';
import type { AnchoredVolume } from '../volume/opening/anchored-volume.js';
import { wouldChangeKey } from '../volume/opening/signing.js';
import { planPrune } from '../volume/retention/plan.js';
import { settingsOf } from '../volume/settings.js';
import type { Context } from './context.js';
import { apply, type Operation, type ResultOf } from './operations.js';

type Name = Operation['name'];

/** These may run long, and leave the tree alone. */
const UPKEEP: Name[] = ['gc', 'makeTags', 'push', 'repair'];

/** These change the tree, and turn into garbage the nodes that upkeep could be reading. */
const BOTH: Name[] = ['prune', 'pull'];

/** These build a draft, whose new rows no head refers to yet. A collection must not begin meanwhile, and a cache must not evict them. */
const DRAFTS: Name[] = ['restore', 'undo'];

/** These take no time, and must not wait for other operations. */
const AT_ONCE: Name[] = ['beginRun', 'endRun'];

/** Orders the operations of a live mount, in two queues: edits run one at a time, and so does upkeep beside them. */
export class OperationQueue {
  private readonly edits = pLimit(1);
  private readonly upkeep = pLimit(1);

  constructor(
    private readonly context: Context,
    private readonly anchored: AnchoredVolume,
  ) {}

  get progress(): string {
    return this.context.job.progress;
  }

  /** Resolves when the operation's result is durable. */
  async run<O extends Operation>(operation: O): Promise<ResultOf<O>> {
    const result = await this.inTurn(operation.name, () => apply(this.context, operation));
    await this.anchored.makeDurable();
    return result;
  }

  /** Prunes by the volume's retention policy, and resolves to the number of versions that went. */
  applyPolicy(): Promise<number> {
    const { fs, volume, job } = this.context;
    return this.inTurn('prune', async () => {
      const { every, ...rules } = settingsOf(volume).policy ?? {};
      // A prune signs a head, and a store that is only looked at must keep its key.
      if (!every || wouldChangeKey(volume)) return 0;
      const { doomed } = await planPrune(volume, job, { rules }, fs.files.versions);
      return (await apply(this.context, { name: 'prune', versions: doomed, branches: [] })).removed;
    });
  }

  /** Cancels long work, which stops at a point where the store is whole, and waits for both queues. */
  async stop(): Promise<void> {
    this.context.job.cancel();
    await this.upkeep(() => this.edits(() => {}));
  }

  private inTurn<Result>(name: Name, task: () => Promise<Result>): Promise<Result> {
    const { edits, upkeep } = this;
    if (AT_ONCE.includes(name)) return task();
    // A collection waits for the edit under way before it takes its roots, and then lets edits go on.
    if (name === 'gc') return upkeep(async () => (await edits(() => ({ begun: task() }))).begun);
    if (UPKEEP.includes(name)) return upkeep(task);
    const needsBoth =
      BOTH.includes(name) || (DRAFTS.includes(name) && this.context.volume.store.mode.evictsRows);
    return needsBoth ? upkeep(() => edits(task)) : edits(task);
  }
}
