import { type Context } from '../operations/context.js';
import { connect } from '../remote/connect.js';
import { type Assembly, type Upstream, assembleSnapshot } from '../operations/assemble.js';
import type { RemoteStatus } from '../operations/client/protocol.js';
import type { OperationQueue } from '../operations/queue.js';
import { BusyError } from '../operations/sync/open-files.js';
import { readLinks, isShared, sharedWith } from '../remote/link.js';
import { push, OtherKeyError } from '../remote/push.js';
import { type Access, type Remote, RemoteFullError, ConflictError } from '../remote/remote.js';
import type { Warn } from '../util/errors.js';
import { Job } from '../util/job.js';
import { ownerKeyOf } from '../volume/signing.js';
import type { Volume } from '../volume/volume.js';
import type { Alerts } from './alerts.js';
import { Replicator } from './replicator.js';
import type { DaemonSettings } from './settings.js';
import { orderingUrl } from '../remote/kept-remotes.js';

/** The remotes that a mount keeps up to date. One of them orders the machines, and the others are replicas of this machine. */
export class Replicators {
  private readonly all = new Map<string, Replicator>();
  /** The pushes to replicas that are under way. */
  private readonly jobs = new Map<Job, Promise<unknown>>();

  constructor(
    private readonly assembly: Assembly,
    private readonly queue: OperationQueue,
    private readonly settings: DaemonSettings,
    private readonly how: { readonly log: Warn; readonly alerts: Alerts },
  ) {
    assembly.events.on('head', () => this.all.forEach((each) => each.onHead()));
  }

  /** The one that orders the machines comes first. */
  get states(): RemoteStatus[] {
    const { orderer } = this;
    const sorted = [...this.all.values()].sort((a, b) => Number(b === orderer) - Number(a === orderer));
    return sorted.map(({ upstream, trouble }) => ({ access: upstream.access, ...trouble.state }));
  }

  async add(access: Access): Promise<void> {
    const { assembly, queue, how } = this;
    const isOwn = access === assembly.upstream?.access;
    const upstream = (isOwn && assembly.upstream) || {
      access,
      remote: await connect(access, { warn: how.log, periods: 1 }),
    };
    const replicator: Replicator = new Replicator(assembly, upstream, queue, {
      ...how,
      isReadOnly: this.settings.readOnly,
      orders: () => this.orderer === replicator,
      pushReplica: (remote) => this.pushReplica(upstream, remote),
    });
    this.remove(access.url);
    this.all.set(access.url, replicator);
  }

  /** Starts the remotes that have been added, and returns notices for the user. */
  async start(url?: string): Promise<string[]> {
    const notices = [];
    for (const [each, replicator] of this.all)
      if ((url ?? each) === each) notices.push(...(await replicator.start()));
    return notices;
  }

  /** Call when a command has reached a remote, which a mount may have given up on for a while. */
  noteSuccess(url: string): void {
    this.all.get(url)?.resume();
  }

  remove(url: string): void {
    const replicator = this.all.get(url);
    this.all.delete(url);
    replicator?.stop();
    if (replicator?.upstream !== this.assembly.upstream) replicator?.upstream.remote.close();
    for (const each of this.all.values()) each.onHead();
  }

  /** With `aborts`, the transfers that are under way fail at once. */
  async stop({ aborts = false } = {}): Promise<void> {
    for (const replicator of this.all.values()) {
      replicator.stop();
      if (aborts) replicator.upstream.remote.close();
    }
    for (const job of this.jobs.keys()) job.cancel();
    await Promise.allSettled(this.jobs.values());
  }

  /** Makes the final pushes, after all other work has stopped. Returns a notice for each remote that lacks some saves. */
  async finish(context: Context, mayPush: () => boolean): Promise<string[]> {
    const notices = [];
    for (const { access } of this.states)
      notices.push(await this.all.get(access.url)?.finish(context, mayPush()));
    return notices.filter((notice) => notice !== undefined);
  }

  close(): void {
    for (const url of [...this.all.keys()]) this.remove(url);
  }

  private get orderer(): Replicator | undefined {
    const { path, head } = this.assembly.volume;
    const urls = [...this.all.keys()];
    return this.all.get(urls.length === 1 ? urls[0] : (orderingUrl(urls, readLinks(path, head)) ?? ''));
  }

  /** Pushes from a snapshot, so that a slow replica holds up no merge. */
  private async pushReplica(upstream: Upstream, remote: Remote): Promise<void> {
    const { volume, fs, drives } = this.assembly;
    const { orderer } = this;
    // An append-only server takes no renumbered versions, so it gets only those whose numbers are final.
    const isFinal = ({ head }: Volume) =>
      !head.writers || !orderer || (!head.waits && isShared(volume.path, orderer.upstream.access.url, head));
    const job = new Job();
    const work = async () => {
      drives.commitChanges();
      await fs.saver.catchUp();
      const snapshot = await assembleSnapshot(volume.path, {
        isMounted: true,
        unlock: () => this.settings.secrets,
        warn: this.how.log,
        judged: false,
      });
      try {
        if (sharedWith(volume.path, remote.url, volume.head)?.isAppendOnly && !isFinal(snapshot.volume))
          throw new BusyError(
            `${remote.url} is append-only, so it waits until ${orderer?.upstream.access.url} has the new versions`,
          );
        await push(snapshot.volume, remote, { job, secretKey: ownerKeyOf(volume)?.export() });
      } finally {
        await snapshot.close();
      }
    };
    this.jobs.set(job, work());
    await this.jobs
      .get(job)
      ?.finally(() => this.jobs.delete(job))
      .catch(async (error: unknown) => {
        // Changing the key and making room write to the store, which a snapshot cannot do.
        if (error instanceof OtherKeyError || error instanceof RemoteFullError)
          return this.queue.run({ name: 'push', access: upstream.access, repair: false }, { upstream });
        if (!(error instanceof ConflictError)) throw error;
        throw new ConflictError(
          `${remote.url} has changes of another machine, and takes this one's once those have come through ${orderer?.upstream.access.url}`,
        );
      });
  }
}
