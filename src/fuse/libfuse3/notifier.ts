import { randomInt } from 'node:crypto';
import pLimit from 'p-limit';
import { type Binary, fromBinary } from '../../encoding/bytes.js';
import { encodeName } from '../../encoding/text.js';
import type { Place } from '../../format/inode.js';
import type { KernelCache, NodeId } from '../../fs/types.js';
import { mountOn, mountTable, otherMountTables, type MountEntry } from '../../mounts/mount-table.js';
import { contains } from '../../util/system.js';
import type { Addon, Session } from './addon.js';

/**
 * At most two invalidations run at once, over all mounts. One may block until an fsync ends, and that fsync needs one of the
 * pool's four threads too.
 */
const lane = pLimit(2);

/** Sends cache invalidations to the kernel. The addon sends them from libuv's thread pool. */
export class Notifier implements KernelCache {
  private directory = '';
  private device: string | undefined;
  isAttached = false;
  /** The timestamp that `announce` sets to raise an inotify event. It is random, so no other program's call is mistaken for ours. */
  private readonly mark = { seconds: randomInt(1, 2 ** 31), nanoseconds: randomInt(1e9) };
  private readonly underWay = new Set<Promise<unknown>>();
  private session: Session | undefined;

  constructor(private readonly addon: Addon) {}

  attach(session: Session, directory: string): void {
    this.session = session;
    this.directory = directory;
    this.isAttached = true;
    this.device = mountOn(this.directory)?.device;
  }

  /** Sends no more, and waits for the invalidations that are under way. */
  async detach(): Promise<void> {
    this.isAttached = false;
    while (this.underWay.size > 0) await Promise.all(this.underWay);
  }

  async invalidate(nodes: readonly NodeId[], names: readonly Place[]): Promise<void> {
    const targets = [
      ...names.flatMap(({ parent, name }) => [parent, name.length]),
      ...nodes.flatMap((node) => [node, 0]),
    ];
    const text = names.map(({ name }) => `${name}\0`).join('');
    await this.inLane((session) =>
      this.addon.invalidate(session, Float64Array.from(targets), fromBinary(text)),
    );
  }

  /** Invalidates a range at once. It skips the queue, where an invalidation may be blocked by the very write that needs this one. */
  async invalidateRange(node: NodeId, offset: number, length: number): Promise<void> {
    if (this.isAttached)
      await this.track(this.addon.invalidateRange(this.session as Session, node, offset, length));
  }

  async announce(paths: readonly Binary[]): Promise<void> {
    // Another filesystem may have been mounted over the drive.
    if (mountOn(this.directory)?.device !== this.device) return;
    const { seconds, nanoseconds } = this.mark;
    const text = [encodeName(this.directory), ...paths].map((path) => `${path || '.'}\0`).join('');
    await this.inLane((session) => this.addon.announce(session, fromBinary(text), seconds, nanoseconds));
  }

  isAnnouncement(seconds: number, nanoseconds: number): boolean {
    return seconds === this.mark.seconds && nanoseconds === this.mark.nanoseconds;
  }

  expireAllNames(): Promise<boolean> {
    // FLEXFS_OLD_KERNEL lets tests exercise the code for kernels before 6.16.
    return process.env.FLEXFS_OLD_KERNEL || this.hasOtherMounts()
      ? Promise.resolve(false)
      : this.inLane((session) => this.addon.expireAllNames(session));
  }

  /**
   * True if something is mounted inside the drive, or the drive is bind-mounted elsewhere, here or in a container. Expiring all names
   * is then unsafe: the kernel detaches a mount whose name has expired, and never looks up the root of a bind
   * mount again.
   */
  private hasOtherMounts(): boolean {
    const own = mountOn(this.directory)?.device;
    const hasOthers = (table: MountEntry[]) => {
      const [top, ...binds] = table.filter(({ device }) => device === own);
      const isInside = ({ directory }: MountEntry) =>
        directory !== top.directory && contains(top.directory, directory);
      return top !== undefined && (top.root !== '/' || binds.length > 0 || table.some(isInside));
    };
    return hasOthers(mountTable()) || otherMountTables().some(hasOthers);
  }

  /** The session of a mount that has been detached may be gone. */
  private inLane(send: (session: Session) => Promise<boolean>): Promise<boolean> {
    return this.isAttached ? this.track(lane(() => send(this.session as Session))) : Promise.resolve(false);
  }

  private track(job: Promise<boolean>): Promise<boolean> {
    this.underWay.add(job);
    return job.finally(() => this.underWay.delete(job));
  }
}
