import pLimit from 'p-limit';
import { readLinks } from '../remote/link.js';
import { withRepairAdvice } from '../store/faults.js';
import { planPrune } from '../upkeep/retention/plan.js';
import { UnableError } from '../util/errors.js';
import type { AnchoredVolume } from '../volume/opening/anchored-volume.js';
import { settingsOf } from '../volume/settings.js';
import { wouldChangeKey } from '../volume/signing.js';
import type { Context } from './context.js';
import { apply, type Operation, type ResultOf } from './operations.js';
import { withRoom } from './room.js';
import type { Upstream } from './assemble.js';
import { refuseStaleNumbers } from './stale-numbers.js';

type Name = Operation['name'];

/** Upkeep, apart from `gc`: operations that may run for long, but do not change the tree. */
const UPKEEP: Name[] = ['index', 'prepareAudits', 'push', 'repair'];

/**
 * Operations that take both queues. They change the tree, and turn nodes that upkeep could be reading into
 * garbage.
 */
const BOTH: Name[] = ['prune', 'purge'];

/**
 * Operations that build a draft, whose new rows no head refers to yet. Garbage collection must not start
 * meanwhile, and a cache must not evict those rows.
 */
const DRAFTS: Name[] = ['restore', 'undo', 'import', 'rollback', 'switch', 'fork', 'merge'];

/** Operations that are instant or only read, and bypass both queues. */
const AT_ONCE: Name[] = ['beginRun', 'endRun', 'pin'];

/** A transfer whose disk has been silent for this long gives way to an operation that somebody is waiting for. */
const SILENT_MS = 3000;

/**
 * Schedules the operations of a live mount in two queues, one for edits and one for upkeep. Each queue runs
 * one operation at a time, and the two run concurrently.
 */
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

  /** Resolves when the operation's result is durable. An operation that `isAwaited` does not wait for a dead disk. `on` is for a fork's mount. */
  async run<O extends Operation>(
    operation: O,
    {
      isAwaited = false,
      onStart,
      on,
      upstream = this.context.upstream,
    }: {
      isAwaited?: boolean;
      onStart?: () => void;
      on?: Pick<Context, 'volume' | 'fs'>;
      upstream?: Upstream;
    } = {},
  ): Promise<ResultOf<O>> {
    const { volume, remotes } = this.context;
    const attempt = <Any extends Operation>(each: Any) => {
      const hurry = () => remotes.forEach((remote) => remote.abandonIfSilent?.(SILENT_MS));
      const timer = isAwaited ? setInterval(hurry, SILENT_MS / 10) : undefined;
      const start = (releaseEdits?: () => void) => (
        clearInterval(timer),
        onStart?.(),
        refuseStaleNumbers(volume, each),
        apply(
          {
            ...this.context,
            volume: on?.volume ?? volume,
            fs: on?.fs ?? this.context.fs,
            upstream,
            releaseEdits,
          },
          each,
        )
      );
      return this.inTurn(each.name, start).finally(() => clearInterval(timer));
    };
    const result = await withRoom(volume, operation, attempt).catch((error: unknown) => {
      throw withRepairAdvice(error, volume.path);
    });
    await this.anchored.makeDurable();
    return result;
  }

  /** Ends the transfers that are under way. */
  abortTransfers(): void {
    for (const remote of this.context.remotes) remote.close();
  }

  /** Prunes by the volume's retention policy, and resolves to the number of versions removed. */
  applyPolicy(): Promise<number> {
    const { fs, drives, volume, job } = this.context;
    return this.inTurn('prune', async () => {
      await fs.saver.catchUp();
      const { policy, isPolicyForced } = settingsOf(volume);
      const { every, ...rules } = policy ?? {};
      // A prune signs a head, which must not change the key of a store that the user has only been reading.
      if (!every || wouldChangeKey(volume)) return 0;
      const [refuser] =
        Object.entries(readLinks(volume.path, volume.head)?.shared ?? {}).find(
          ([, shared]) => shared?.isAppendOnly,
        ) ?? [];
      if (refuser && !isPolicyForced)
        throw new UnableError(
          `${refuser} is append-only, and would refuse every push after a prune; run flexfs policy with --clear, or with the rules and --force`,
        );
      const { doomed } = await planPrune(volume, job, { rules }, drives.openVersions);
      return (await apply(this.context, { name: 'prune', versions: doomed, branches: [] })).removed;
    });
  }

  /** Writes the rescued rows over the damaged ones. Resolves to how many there were, or to the fault that forbids it. */
  heal(): Promise<number | string> {
    const { fs, volume } = this.context;
    const { store } = volume;
    return this.upkeep(async () => {
      const fault = await store.structuralFault();
      return fault ?? fs.saver.exclusively(() => store.writeRescued(), { mends: true });
    });
  }

  /** Runs work between two edits, such as mounting a branch that no operation may remove meanwhile. */
  betweenEdits<Result>(work: () => Promise<Result>): Promise<Result> {
    return this.edits(work);
  }

  /** Cancels long work, which stops at a point where the store is consistent, and waits for both queues. */
  async stop(): Promise<void> {
    this.context.job.cancel();
    await this.upkeep(() => this.edits(() => {}));
  }

  private inTurn<Result>(name: Name, task: (releaseEdits?: () => void) => Promise<Result>): Promise<Result> {
    const { edits, upkeep } = this;
    if (AT_ONCE.includes(name)) return task();
    // A garbage collection and a pull hold the queue of edits only for their first part.
    const collect = (resolve: (outcome: Promise<Result>) => void) =>
      void edits(() => new Promise<void>((release) => resolve(task(release).finally(release))));
    if (name === 'gc' || name === 'pull') return upkeep(() => new Promise<Result>(collect));
    if (UPKEEP.includes(name)) return upkeep(task);
    const needsBoth =
      BOTH.includes(name) || (DRAFTS.includes(name) && this.context.volume.store.mode.evictsRows);
    return needsBoth ? upkeep(() => edits(task)) : edits(task);
  }
}
