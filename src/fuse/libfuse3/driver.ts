import { writeFileSync } from 'node:fs';
import pLimit from 'p-limit';
import { fromBinary } from '../../encoding/bytes.js';
import type { Place } from '../../format/inode.js';
import type { FileSystem } from '../../fs/filesystem.js';
import type { KernelCache, NodeId } from '../../fs/types.js';
import { mountOn, mountTable } from '../../mounts/mount-table.js';
import { loadAddon } from '../../util/addon.js';
import { UnableError, messageOf } from '../../util/errors.js';
import { contains } from '../../util/system.js';
import { mountOptions, type Driver, type MountSettings, type Mounted } from '../driver.js';
import { Op, type Addon } from './addon.js';
import { Libfuse3Requests } from './requests.js';

/** Sends cache invalidations to the kernel. The addon sends them from libuv's thread pool. */
class Notifier implements KernelCache {
  isAttached = false;
  readonly underWay = new Set<Promise<unknown>>();
  /**
   * At most two invalidations run at once. One may block until an fsync ends, and that fsync needs one of the
   * pool's four threads too.
   */
  private readonly lane = pLimit(2);

  constructor(
    private readonly addon: Addon,
    private readonly directory: string,
  ) {}

  async invalidate(nodes: readonly NodeId[], names: readonly Place[]): Promise<void> {
    const targets = [
      ...names.flatMap(({ parent, name }) => [parent, name.length]),
      ...nodes.flatMap((node) => [node, 0]),
    ];
    const text = names.map(({ name }) => `${name}\0`).join('');
    await this.track(() => this.addon.invalidate(Float64Array.from(targets), fromBinary(text)));
  }

  expireAllNames(): Promise<boolean> {
    // FLEXFS_OLD_KERNEL lets tests exercise the code for kernels before 6.16.
    return process.env.FLEXFS_OLD_KERNEL || this.hasOtherMounts()
      ? Promise.resolve(false)
      : this.track(() => this.addon.expireAllNames());
  }

  /**
   * True if something is mounted inside the drive, or the drive is bind-mounted elsewhere. Expiring all names
   * is then unsafe: the kernel detaches a mount whose name has expired, and never looks up the root of a bind
   * mount again.
   */
  private hasOtherMounts(): boolean {
    const own = mountOn(this.directory)?.device;
    return mountTable().some(
      ({ directory, device }) =>
        directory !== this.directory && (device === own || contains(this.directory, directory)),
    );
  }

  private track(notice: () => Promise<boolean>): Promise<boolean> {
    const job = this.lane(notice);
    this.underWay.add(job);
    return job.finally(() => this.underWay.delete(job));
  }
}

const READ_AHEAD_KIB = 1024;

/** Tries to raise the kernel's read-ahead from its default of 128 KiB. Only root may do that. */
function widenReadAhead(device: string | undefined): void {
  try {
    writeFileSync(`/sys/class/bdi/${device}/read_ahead_kb`, String(READ_AHEAD_KIB));
  } catch {
    // The default works too; long reads just take more requests.
  }
}

/** The default driver: the addon on libfuse 3's low-level API. */
export function libfuse3Driver(settings: MountSettings): Driver {
  const addon = loadAddon<Addon>() as Addon;
  const kernelCache = new Notifier(addon, settings.directory);
  return { kernelCache, mount: (fs) => mount(fs, addon, kernelCache, settings) };
}

async function mount(
  fs: FileSystem,
  addon: Addon,
  notifier: Notifier,
  settings: MountSettings,
): Promise<Mounted> {
  const requests = new Libfuse3Requests(fs, addon);
  let onReady: () => void;
  let onEnd: () => void;
  const ready = new Promise<void>((resolve) => (onReady = resolve));
  const ended = new Promise<void>((resolve) => (onEnd = resolve));
  try {
    addon.mount(
      settings.directory,
      mountOptions(settings).join(),
      requests.numbers,
      requests.input,
      (op, a, b) => {
        if (op === Op.init) onReady();
        else if (op === Op.unmounted) onEnd();
        else requests.serve(op, a, b);
      },
    );
  } catch (error) {
    throw new UnableError(`cannot mount on ${settings.directory}: ${messageOf(error)}`);
  }
  notifier.isAttached = true;
  await Promise.race([ready, ended]);
  const device = mountOn(settings.directory)?.device;
  widenReadAhead(device);
  return {
    ended,
    async close(last) {
      notifier.isAttached = false;
      while (notifier.underWay.size > 0) await Promise.all(notifier.underWay);
      try {
        last();
      } finally {
        // libfuse unmounts by path. If our mount has gone, that path may belong to another filesystem.
        addon.close(mountOn(settings.directory)?.device === device);
      }
    },
  };
}
