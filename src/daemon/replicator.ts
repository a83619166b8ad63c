import { type Context } from '../operations/context.js';
import { once } from 'node:events';
import { apply } from '../operations/operations.js';
import { decodeHead } from '../format/head.js';
import type { Assembly, Upstream } from '../operations/assemble.js';
import type { OperationQueue } from '../operations/queue.js';
import { isStillHeld, BusyError } from '../operations/sync/open-files.js';
import { pushOrMerge, RACE_PAUSE_MS } from '../operations/push-or-merge.js';
import { lastPush, pushTo } from '../operations/transfers.js';
import { isShared, isUnerasedAt, isNamed, sharedWith } from '../remote/link.js';
import { hasMovedOn } from '../remote/pull.js';
import { writerName } from '../remote/push.js';
import { type Remote, type RemoteState, ConflictError, TURN_MS } from '../remote/remote.js';
import { hasUnerasedPurge } from '../upkeep/retention/collect.js';
import {
  type Warn,
  UnreachableError,
  isExpected,
  messageOf,
  unlessFailed,
  DamageError,
} from '../util/errors.js';
import { settingsOf } from '../volume/settings.js';
import { Alarm } from './alarm.js';
import type { Alerts } from './alerts.js';
import { HeadWatch } from './head-watch.js';
import { Trouble } from './trouble.js';

/** A push waits for this long a pause in the saves, and at most GATHER_MS. Only a server is quick and free enough for a short one. */
const QUIET_MS = { server: 100, other: 500 };
const GATHER_MS = 1000;
const RETRY_MS = 500;
const MAX_PAUSE_MS = 15_000;
/**
 * An idle mount looks at the head of a bucket or a disk after this share of the time since that last changed, and at most
 * once in LOOK_MS. A writable mount seldom has another writer, so it may wait WRITER_LOOK_MS even where a look is free.
 */
const IDLE_SHARE = 0.1;
const LOOK_MS = 1000;
const WRITER_LOOK_MS = 10_000;
/** After losing this many races against other machines in a row, a mount asks for its turn. After the second number, that is a failure. */
const RACES = { beforeTurn: 2, beforeFailure: 20 };

export interface ReplicatorOptions {
  readonly isReadOnly: boolean;
  readonly log: Warn;
  readonly alerts: Alerts;
  /** True if this is the remote that orders the machines. Any other is only pushed to. */
  orders(): boolean;
  /** Pushes to a remote that does not order the machines. */
  pushReplica(remote: Remote): Promise<void>;
}

/** Keeps a mount in step with one remote. It pushes each new head, and takes or merges what other machines have pushed. */
export class Replicator {
  readonly trouble: Trouble;
  private catchingUp: Promise<boolean> | undefined;
  private readonly alarm = new Alarm(() => void this.run());
  private readonly watch: HeadWatch | undefined;
  /** `paused` is after a failure, and `gathering` while saves are awaited for one push. */
  private state: 'running' | 'idle' | 'gathering' | 'paused' = 'paused';
  /** What the watch has seen since the last step began. */
  private seen: RemoteState | undefined;
  private isWatching = false;
  /** The first push is made even with nothing new, since it checks the remote and collects its garbage. */
  private hasPushed = false;
  private gatheringSince = 0;
  private pulledAt: number;
  private pause = 0;
  private lostRaces = 0;

  constructor(
    private readonly assembly: Assembly,
    readonly upstream: Upstream,
    private readonly queue: OperationQueue,
    private readonly how: ReplicatorOptions,
  ) {
    this.pulledAt = how.isReadOnly ? performance.now() : -Infinity;
    this.trouble = new Trouble(upstream.access.url, how);
    this.watch =
      upstream.remote.waitForChange && new HeadWatch(upstream.access, (state) => this.onChange(state));
    if (upstream.cache)
      assembly.events.on('missing', (answer, { holdsLocks }) => answer(this.catchUp(holdsLocks)));
  }

  /** Starts the timer, and takes what the remote has that is newer. Returns a notice if that fails. */
  async start(): Promise<string[]> {
    const { cache } = this.upstream;
    try {
      if (cache || (this.isPushed && this.how.orders())) await this.pull({ pushes: false });
      this.assembly.fs.prefetcher?.start();
      return [];
    } catch (error) {
      const isOutage = error instanceof UnreachableError || error instanceof ConflictError;
      // A whole store needs nothing of its replica, so no fault there keeps it from being mounted.
      if (cache ? !isOutage : !isExpected(error)) throw error;
      this.trouble.begin(error);
      const outcome = cache ? 'the mount shows what is cached' : 'saves stay here until it can be pushed to';
      return [error instanceof ConflictError ? error.message : `${messageOf(error)}. Meanwhile ${outcome}`];
    } finally {
      this.next('paused', RETRY_MS);
    }
  }

  stop(): void {
    this.alarm.stop();
    this.watch?.stop();
  }

  resume(): void {
    if (this.state !== 'paused') return;
    this.trouble.clear(undefined);
    this.next('paused', 0);
  }

  /** Call when the store has a new head. */
  onHead(): void {
    if (this.how.isReadOnly || this.state === 'running' || this.state === 'paused') return;
    if (this.state === 'idle') this.gatheringSince = performance.now();
    const quiet = this.watch && this.how.orders() ? QUIET_MS.server : QUIET_MS.other;
    const left = this.gatheringSince + (quiet === QUIET_MS.server ? GATHER_MS : quiet) - performance.now();
    if (this.state === 'idle' || left > quiet) this.next('gathering', quiet);
  }

  /** Makes the final push. Call this after all other work has stopped. Returns a notice if saves remain unpushed. */
  async finish(context: Context, mayPush: boolean): Promise<string | undefined> {
    const { upstream, how } = this;
    const merges = how.orders();
    if (how.isReadOnly || (this.isPushed && !(merges && mayPush && context.volume.head.waits)))
      return undefined;
    const [{ access }, own] = [upstream, { ...context, upstream }];
    const push = () =>
      merges ? pushOrMerge((operation) => apply(own, operation), access) : pushTo(own, access);
    return lastPush(own, access, { mayPush, push });
  }

  get isPushed(): boolean {
    const { path, head } = this.assembly.volume;
    return this.assembly.fs.saver.isCaughtUp && isShared(path, this.upstream.access.url, head);
  }

  /** True if the remote has the head, and has erased what was purged. */
  private get isInStep(): boolean {
    const { path, head } = this.assembly.volume;
    return this.isPushed && !isUnerasedAt(path, this.upstream.access.url, head);
  }

  private get mustPush(): boolean {
    return !this.how.isReadOnly && !(this.hasPushed && this.isInStep);
  }

  private onChange(state: RemoteState | undefined): void {
    [this.seen, this.isWatching] = [state, state !== undefined];
    if (this.state === 'idle' && (!state || this.hasNews(state))) this.next('idle', state ? 0 : LOOK_MS);
  }

  private hasNews({ signed, collected }: RemoteState): boolean {
    const { volume } = this.assembly;
    const theirs = unlessFailed(() => decodeHead(signed));
    // A pull also erases what was purged, which lasts only once the remote has done so too.
    const erases = hasUnerasedPurge(volume) && collected >= (settingsOf(volume).purged ?? 0);
    return (
      !theirs || erases || !isNamed(sharedWith(volume.path, this.upstream.access.url, volume.head), theirs)
    );
  }

  private async pull({ pushes }: { pushes: boolean }): Promise<void> {
    const { upstream, how } = this;
    const merges = !how.isReadOnly;
    const { changed, merged } = await this.queue.run(
      { name: 'pull', access: upstream.access, merges, pushes: pushes && merges },
      { upstream },
    );
    if (changed) this.pulledAt = performance.now();
    if (merged?.conflicts.length)
      how.log(
        `both machines changed ${merged.conflicts.length} of the paths; flexfs status lists the copies`,
      );
  }

  /**
   * Pulls at once, for a request that has found a row missing. Resolves to true if the remote had moved on. A request that
   * holds locks in the kernel goes on as soon as the head is here, since telling the kernel of the changes needs those locks.
   */
  private catchUp(holdsLocks: boolean): Promise<boolean> {
    const { access, remote } = this.upstream;
    const { volume, events } = this.assembly;
    const pull = async (): Promise<boolean> => {
      if (this.alarm.isStopped || !(await hasMovedOn(remote, volume))) return false;
      const outcome = await this.pull({ pushes: false }).catch((error: unknown) => error);
      return !(outcome instanceof DamageError);
    };
    const pulled = (this.catchingUp ??= pull()
      .catch(() => false)
      .finally(() => (this.catchingUp = undefined)));
    if (!holdsLocks) return pulled;
    // The time limit is for a pull that has its head already, or waits behind an edit that needs the locks.
    const signal = AbortSignal.timeout(access.timeoutMs);
    const hasHead = once(events, 'head', { signal }).catch(() => {});
    return Promise.race([pulled, hasHead.then(() => true)]);
  }

  private get lookMs(): number {
    const hasOthers = this.how.isReadOnly || this.assembly.volume.head.writers;
    const longest = Math.max(this.upstream.remote.idlePollMs, hasOthers ? 0 : WRITER_LOOK_MS);
    return Math.min(longest, Math.max(LOOK_MS, IDLE_SHARE * (performance.now() - this.pulledAt)));
  }

  private next(state: Replicator['state'], milliseconds?: number): void {
    this.state = state;
    this.alarm.cancel();
    if (milliseconds !== undefined) this.alarm.set(milliseconds);
  }

  /** Pulls if the remote has another head, or a file that a change waits for is closed. The look holds up no save. */
  private async follow(seen: RemoteState | undefined): Promise<void> {
    const { volume, drives } = this.assembly;
    const theirs = seen ?? (this.isWatching ? 'same' : await this.upstream.remote.state());
    const isFreed = volume.head.waits && !this.how.isReadOnly && !isStillHeld(volume, drives);
    const hasNews = theirs !== 'same' && (!theirs || this.hasNews(theirs));
    if ((hasNews || isFreed) && !this.alarm.isStopped) await this.pull({ pushes: true });
  }

  private async pushOrMerge(seen: RemoteState | undefined): Promise<void> {
    const {
      upstream,
      assembly: { volume },
    } = this;
    const isBehind = this.lostRaces > 0 || volume.head.waits || (seen && this.hasNews(seen));
    try {
      if (!isBehind)
        return void (await this.queue.run(
          { name: 'push', access: upstream.access, repair: false },
          { upstream },
        ));
    } catch (error) {
      if (!(error instanceof ConflictError)) throw error;
    }
    const ask = () => upstream.remote.askForTurn?.(writerName(volume.store)).catch(() => {});
    const asking =
      this.lostRaces >= RACES.beforeTurn ? setInterval(() => void ask(), TURN_MS / 3) : undefined;
    if (asking) await ask();
    await this.pull({ pushes: true }).finally(() => clearInterval(asking));
  }

  private async step(): Promise<void> {
    const { mustPush, seen, how } = this;
    this.seen = undefined;
    if (!how.orders()) await (mustPush ? how.pushReplica(this.upstream.remote) : undefined);
    else await (mustPush ? this.pushOrMerge(seen) : this.follow(seen));
    this.hasPushed ||= mustPush;
  }

  private rest(): void {
    const { waits } = this.assembly.volume.head;
    const orders = this.how.orders();
    if (orders) this.watch?.start();
    if (this.seen && this.hasNews(this.seen)) this.next('idle', 0);
    else this.next('idle', !orders ? undefined : waits ? LOOK_MS : this.isWatching ? undefined : this.lookMs);
    if (this.mustPush) this.onHead();
  }

  private async run(): Promise<void> {
    const { mustPush, trouble } = this;
    this.next('running');
    try {
      await this.step();
      [this.pause, this.lostRaces] = [0, 0];
      trouble.clear(this.how.orders() ? this.assembly.volume : undefined);
      this.rest();
    } catch (error) {
      if (this.alarm.isStopped) return;
      // What the watch has seen may be lost with the step, so the next one looks for itself.
      this.isWatching = false;
      const isRace = error instanceof ConflictError && this.how.orders();
      if (isRace && ++this.lostRaces < RACES.beforeFailure)
        return this.next('paused', Math.random() * RACE_PAUSE_MS);
      trouble.note(error, {
        doing: mustPush ? 'push' : 'follow',
        hasUnpushed: !this.how.isReadOnly && !this.isInStep,
      });
      const longest =
        error instanceof BusyError || isRace
          ? LOOK_MS
          : Math.max(MAX_PAUSE_MS, this.upstream.remote.idlePollMs);
      this.pause = Math.min(longest, RETRY_MS + 1.5 * this.pause);
      this.next('paused', this.pause);
    }
  }
}
