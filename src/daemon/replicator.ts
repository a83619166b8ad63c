import { once } from 'node:events';
import type { Assembly, Upstream } from '../operations/assemble.js';
import { type Context } from '../operations/context.js';
import type { OperationQueue } from '../operations/queue.js';
import { lastPush } from '../operations/transfers.js';
import { isShared, isUnerasedAt } from '../remote/link.js';
import { hasMovedOn } from '../remote/pull.js';
import { ConflictError } from '../remote/remote.js';
import { hasUnerasedPurge } from '../upkeep/retention/collect.js';
import {
  DamageError,
  describeError,
  isExpected,
  messageOf,
  UnreachableError,
  type Warn,
} from '../util/errors.js';
import { settingsOf } from '../volume/settings.js';
import { Alarm } from './alarm.js';
import type { Alerts } from './alerts.js';

/** Saves that come within this time go in one push. */
const PUSH_MS = 500;
const MAX_PAUSE_MS = 15_000;

/**
 * An idle mount looks at the remote's head after this share of the time since the remote last changed, and at most
 * once in LOOK_MS. A writable mount seldom has another writer, so it may wait WRITER_LOOK_MS even where a look is free.
 */
const IDLE_SHARE = 0.1;
const LOOK_MS = 1000;
const WRITER_LOOK_MS = 10_000;

/** Keeps a mount in sync with its remote. It pushes each new head, and while it has nothing to push it follows the remote's. */
export class Replicator {
  /** Why the last attempt failed, if it did. */
  error: string | undefined;
  /** True if that failure showed that the remote has lost or altered something. */
  isDamaged = false;
  private catchingUp: Promise<boolean> | undefined;
  /** When the pushes began to fail, in milliseconds since 1970. */
  private failingSince: number | undefined;
  private readonly alarm = new Alarm(() => void this.run());
  private state: 'running' | 'idle' | 'due' = 'due';
  /** The first push is made even with nothing new, since it checks the remote and collects its garbage. */
  private hasPushed = false;
  private pulledAt: number;
  private pause = 0;

  constructor(
    private readonly assembly: Assembly,
    private readonly upstream: Upstream,
    private readonly queue: OperationQueue,
    private readonly how: { readonly isReadOnly: boolean; readonly log: Warn; readonly alerts: Alerts },
  ) {
    this.pulledAt = how.isReadOnly ? performance.now() : -Infinity;
    if (!how.isReadOnly) assembly.events.on('head', () => this.state === 'idle' && this.next('due', PUSH_MS));
    assembly.events.on('missing', (answer, { holdsLocks }) => answer(this.catchUp(holdsLocks)));
  }

  /** Starts the timer, and takes what the remote has that is newer. Returns a notice if that fails. */
  async start(): Promise<string[]> {
    const { access, cache } = this.upstream;
    try {
      if (cache || this.isPushed) await this.queue.run({ name: 'pull', access });
      this.assembly.fs.prefetcher?.start();
      return [];
    } catch (error) {
      const isOutage = error instanceof UnreachableError || error instanceof ConflictError;
      // A whole store needs nothing of its replica, so no fault there keeps it from being mounted.
      if (cache ? !isOutage : !isExpected(error)) throw error;
      this.error = messageOf(error);
      const outcome = cache ? 'the mount shows what is cached' : 'saves stay here until it can be pushed to';
      return [error instanceof ConflictError ? this.error : `${this.error}. Meanwhile ${outcome}`];
    } finally {
      this.next('due', this.how.isReadOnly ? LOOK_MS : PUSH_MS);
    }
  }

  stop(): void {
    this.alarm.stop();
  }

  /**
   * Makes the final push. Call this after all other work has stopped. Returns a notice if saves remain
   * unpushed.
   */
  async finish(context: Context, mayPush: boolean): Promise<string | undefined> {
    if (this.how.isReadOnly || this.isPushed) return undefined;
    return lastPush(context, this.upstream, mayPush);
  }

  private get isPushed(): boolean {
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

  /**
   * Pulls at once, for a request that has found a row missing. Resolves to true if the remote had moved on. A request that
   * holds locks in the kernel goes on as soon as the head is here, since telling the kernel of the changes needs those locks.
   */
  private catchUp(holdsLocks: boolean): Promise<boolean> {
    const { access, remote } = this.upstream;
    const { volume, events } = this.assembly;
    const pull = async (): Promise<boolean> => {
      if (this.alarm.isStopped || !(await hasMovedOn(remote, volume))) return false;
      const outcome = await this.queue.run({ name: 'pull', access }).catch((error: unknown) => error);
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
    const longest = Math.max(this.upstream.remote.idlePollMs, this.how.isReadOnly ? 0 : WRITER_LOOK_MS);
    return Math.min(longest, Math.max(LOOK_MS, IDLE_SHARE * (performance.now() - this.pulledAt)));
  }

  private next(state: 'idle' | 'due', milliseconds: number): void {
    this.state = state;
    this.alarm.cancel();
    this.alarm.set(milliseconds);
  }

  /** Pulls if the remote has another head. The look is made outside the queue, so that it holds up no save. */
  private async follow(): Promise<void> {
    const { access, remote } = this.upstream;
    const { volume, drives } = this.assembly;
    const theirs = await remote.state();
    const isSame = theirs && Buffer.compare(theirs.signed.body, volume.signedHead.body) === 0;
    // A pull also erases what was purged, which lasts only once the remote has done so too.
    if (isSame && !(hasUnerasedPurge(volume) && theirs.collected >= (settingsOf(volume).purged ?? 0))) return;
    if (this.alarm.isStopped || this.mustPush || drives.hasUnsaved) return;
    if ((await this.queue.run({ name: 'pull', access })).changed) this.pulledAt = performance.now();
  }

  private async push(): Promise<void> {
    try {
      await this.queue.run({ name: 'push', access: this.upstream.access, repair: false });
    } catch (error) {
      if (!(error instanceof ConflictError && this.isPushed)) throw error;
      // Another writer is ahead, and this mount has nothing new, so the next step is to follow.
    }
    this.hasPushed = true;
  }

  private async run(): Promise<void> {
    const { log } = this.how;
    const { access, remote } = this.upstream;
    const { mustPush } = this;
    this.state = 'running';
    try {
      await (mustPush ? this.push() : this.follow());
      if (this.error) log(`${access.url} is in step again`);
      [this.error, this.isDamaged, this.failingSince, this.pause] = [undefined, false, undefined, 0];
      if (this.mustPush) this.next('due', PUSH_MS);
      else this.next('idle', this.lookMs);
    } catch (error) {
      if (this.alarm.isStopped) return;
      if (this.error !== messageOf(error))
        log(`cannot ${mustPush ? 'push' : 'follow'}: ${describeError(error)}`);
      this.error = messageOf(error);
      this.isDamaged = error instanceof DamageError;
      if (this.isDamaged) this.how.alerts.raise('damage', this.error);
      if (!this.how.isReadOnly && !this.isInStep)
        this.how.alerts.pushFailed(this.error, (this.failingSince ??= Date.now()));
      this.pause = Math.min(Math.max(MAX_PAUSE_MS, remote.idlePollMs), PUSH_MS + 1.5 * this.pause);
      this.next(this.mustPush ? 'due' : 'idle', this.pause);
    }
  }
}
