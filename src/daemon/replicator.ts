import { UnreachableError, messageOf } from '../errors.js';
import type { FileSystem } from '../fs/filesystem.js';
import { isShared } from '../remote/link.js';
import { ConflictError } from '../remote/remote.js';
import { Pace } from '../volume/pace.js';
import { Alarm } from './alarm.js';
import type { Operator } from './operator.js';
import { pushTo, type Tether } from './transfers.js';

/** Saves that come within this time go in one push. */
const PUSH_MS = 500;
const FOLLOW_MS = 1000;
const MAX_PAUSE_MS = 15_000;

/** Keeps a mount and its remote together: a writer pushes each head, and a read-only mount follows the remote's. */
export class Replicator {
  /** Why the last attempt failed, if it did. */
  error: string | undefined;
  private readonly alarm = new Alarm(() => void this.run());
  private isRunning = false;
  private pause = 0;

  constructor(
    private readonly fs: FileSystem,
    private readonly tether: Tether,
    private readonly operator: Operator,
    private readonly how: { readonly follows: boolean; readonly log: (message: string) => void },
  ) {
    if (!how.follows) fs.volume.headListeners.push(() => this.isRunning || this.alarm.set(PUSH_MS));
  }

  /** Brings a cache up to date. Returns a notice if the mount has to do with what it holds. */
  async start(): Promise<string[]> {
    const { access, cache } = this.tether;
    this.alarm.set(this.how.follows ? FOLLOW_MS : PUSH_MS);
    if (!cache) return [];
    try {
      await this.operator.run({ name: 'pull', access });
      this.fs.lookahead?.start();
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

  /** Call when nothing else runs any more. Returns a notice if saves are left behind. */
  async finish(mayPush: boolean): Promise<string | undefined> {
    const { fs, tether } = this;
    if (this.how.follows || this.isPushed) return undefined;
    let reason = '';
    try {
      if (mayPush) return void (await pushTo({ fs, tether, pace: new Pace(fs.volume.store) }, tether.access));
    } catch (error) {
      if (error instanceof ConflictError) return error.message;
      reason = ` (${messageOf(error)})`;
    }
    const where = tether.cache ? '' : ` -C ${fs.volume.store.path}`;
    return `the latest saves are kept here but not pushed${reason}; flexfs push ${tether.access.url}${where} sends them`;
  }

  private get isPushed(): boolean {
    const { store, head } = this.fs.volume;
    return isShared(store.path, this.tether.access.url, head);
  }

  private async run(): Promise<void> {
    const { follows, log } = this.how;
    const { access } = this.tether;
    this.isRunning = true;
    try {
      await this.operator.run(follows ? { name: 'pull', access } : { name: 'push', access, repair: false });
      if (this.error) log(`${access.url} is in step again`);
      [this.error, this.pause] = [undefined, 0];
      if (follows || !this.isPushed) this.alarm.set(follows ? FOLLOW_MS : PUSH_MS);
    } catch (error) {
      if (this.alarm.isStopped) return;
      if (this.error !== messageOf(error)) log(`cannot ${follows ? 'follow' : 'push'}: ${messageOf(error)}`);
      this.error = messageOf(error);
      this.pause = Math.min(MAX_PAUSE_MS, PUSH_MS + 1.5 * this.pause);
      this.alarm.set(this.pause);
    } finally {
      this.isRunning = false;
    }
  }
}
