import type { Assembly, Upstream } from '../operations/assemble.js';
import { contextOf } from '../operations/context.js';
import type { OperationQueue } from '../operations/queue.js';
import { lastPush } from '../operations/transfers.js';
import { isShared } from '../remote/link.js';
import { ConflictError } from '../remote/remote.js';
import { UnreachableError, describeError, messageOf } from '../util/errors.js';
import { Alarm } from './alarm.js';

/** Saves that come within this time go in one push. */
const PUSH_MS = 500;
const FOLLOW_MS = 1000;
const MAX_PAUSE_MS = 15_000;

/**
 * Keeps a mount in sync with its remote. A writable mount pushes each new head, and a read-only mount polls
 * for the remote's.
 */
export class Replicator {
  /** Why the last attempt failed, if it did. */
  error: string | undefined;
  private readonly alarm = new Alarm(() => void this.run());
  private isRunning = false;
  private pause = 0;

  constructor(
    private readonly assembly: Assembly,
    private readonly upstream: Upstream,
    private readonly queue: OperationQueue,
    private readonly how: { readonly follows: boolean; readonly log: (message: string) => void },
  ) {
    if (!how.follows) assembly.events.on('head', () => this.isRunning || this.alarm.set(PUSH_MS));
  }

  /**
   * Starts the timer, and brings a cache up to date. Returns a notice if the pull fails and the mount shows
   * cached data.
   */
  async start(): Promise<string[]> {
    const { access, cache } = this.upstream;
    this.alarm.set(this.how.follows ? FOLLOW_MS : PUSH_MS);
    if (!cache) return [];
    try {
      await this.queue.run({ name: 'pull', access });
      this.assembly.fs.prefetcher?.start();
      return [];
    } catch (error) {
      if (!(error instanceof UnreachableError || error instanceof ConflictError)) throw error;
      this.error = error.message;
      return [
        error instanceof ConflictError ? error.message : `${error.message}; the mount shows what is cached`,
      ];
    }
  }

  stop(): void {
    this.alarm.stop();
  }

  /**
   * Makes the final push. Call this after all other work has stopped. Returns a notice if saves remain
   * unpushed.
   */
  async finish(mayPush: boolean): Promise<string | undefined> {
    if (this.how.follows || this.isPushed) return undefined;
    return lastPush(contextOf(this.assembly), this.upstream, mayPush);
  }

  private get isPushed(): boolean {
    const { path, head } = this.assembly.volume;
    return this.assembly.fs.saver.isCaughtUp && isShared(path, this.upstream.access.url, head);
  }

  private async run(): Promise<void> {
    const { follows, log } = this.how;
    const { access } = this.upstream;
    this.isRunning = true;
    try {
      await this.queue.run(follows ? { name: 'pull', access } : { name: 'push', access, repair: false });
      if (this.error) log(`${access.url} is in step again`);
      [this.error, this.pause] = [undefined, 0];
      if (follows || !this.isPushed) this.alarm.set(follows ? FOLLOW_MS : PUSH_MS);
    } catch (error) {
      if (this.alarm.isStopped) return;
      if (this.error !== messageOf(error))
        log(`cannot ${follows ? 'follow' : 'push'}: ${describeError(error)}`);
      this.error = messageOf(error);
      this.pause = Math.min(MAX_PAUSE_MS, PUSH_MS + 1.5 * this.pause);
      this.alarm.set(this.pause);
    } finally {
      this.isRunning = false;
    }
  }
}
