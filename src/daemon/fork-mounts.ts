/** The branches that a daemon has mounted beside its drive. They share its store, its committer and its caches. */
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import type { Mounted } from '../fuse/driver.js';
import { unmountDirectory } from '../mounts/fusermount.js';
import { mountOn } from '../mounts/mount-table.js';
import { assembleBranch, type Assembly } from '../operations/assemble.js';
import type { BranchMountRequest } from '../operations/client/protocol.js';
import { showIgnored } from '../operations/tree-edit.js';
import { describeError, UnableError, type Warn } from '../util/errors.js';
import type { AnchoredVolume } from '../volume/opening/anchored-volume.js';
import { keepOutOf } from './environment.js';
import { flushMappedPages } from './mapped-pages.js';
import { Schedule } from './schedule.js';
import type { DaemonSettings } from './settings.js';

/** One mount of a daemon. */
export interface OneMount extends Pick<Assembly, 'volume' | 'fs'> {
  readonly settings: DaemonSettings;
  /** As the kernel's table of mounts has it. It also identifies a bind mount. */
  readonly device: string | undefined;
}

interface ForkMount extends OneMount {
  readonly mounted: Mounted;
  readonly schedule: Schedule;
  closing?: Promise<void>;
}

export class ForkMounts {
  private readonly mounts = new Set<ForkMount>();

  constructor(
    private readonly assembly: Assembly,
    private readonly anchored: AnchoredVolume,
    private readonly settings: DaemonSettings,
    private readonly log: Warn,
  ) {
    assembly.events.on('head', () => {
      for (const mount of this.mounts) if (!mount.fs.hasBranch) this.closeSoon(mount);
    });
  }

  get all(): OneMount[] {
    return [...this.mounts];
  }

  /** Throws if a branch cannot be mounted beside the drive. */
  refuse(branch: Binary): void {
    const { assembly, settings } = this;
    if (settings.driver !== 'native')
      throw new UnableError(
        'a second mount needs the native driver: fuse-native serves only one; flexfs doctor says how to get it',
      );
    const other = [{ volume: assembly.volume, settings }, ...this.mounts].find(
      ({ volume }) => volume.branch === branch,
    );
    if (other)
      throw new UnableError(
        `${decodeName(branch)} is already mounted on ${other.settings.directory}; use that`,
      );
  }

  async mount({ branch, directory, ...chosen }: BranchMountRequest): Promise<void> {
    const { assembly, log } = this;
    const { newDriver } = await import('../fuse/libfuse3/driver.js');
    this.refuse(branch);
    const [driver, settings] = [newDriver(), { ...this.settings, ...chosen, branch, directory }];
    keepOutOf(directory);
    const { readOnly, versionsName, showVersions, allowOther } = settings;
    const options = { readOnly, versionsName, showVersions, allowOther, kernelCache: driver.kernelCache };
    const own = await assembleBranch(assembly, branch, { warn: log, fs: options });
    const { volume, fs } = own;
    if (!readOnly) await showIgnored(own);
    const mounted = await driver.mount(fs, settings);
    assembly.drives.add(fs, () => flushMappedPages(fs, settings));
    const schedule = new Schedule(own, this.anchored, settings, log);
    const mount = { volume, fs, settings, mounted, schedule, device: mountOn(directory)?.device };
    this.mounts.add(mount);
    void mounted.ended.then(() => this.closeSoon(mount));
  }

  /** Resolves when the mount has gone, and all its changes are saved. Without `force`, it fails while programs use the mount. */
  async unmount({ fs }: Pick<OneMount, 'fs'>, force: boolean): Promise<void> {
    const mount = [...this.mounts].find((each) => each.fs === fs);
    if (!mount) return;
    if (!force && !mount.closing) {
      await mount.volume.whileDeleting(() => (fs.tree.commit('change'), fs.saver.catchUp()));
      await unmountDirectory(mount.settings.directory, false);
    }
    await (mount.closing ??= this.close(mount));
  }

  async unmountAll(force: boolean): Promise<void> {
    const outcomes = await Promise.allSettled(this.all.map((mount) => this.unmount(mount, force)));
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  private closeSoon(mount: ForkMount): void {
    this.unmount(mount, true).catch((error: unknown) =>
      this.log(`the last changes in ${mount.settings.directory} may not be saved: ${describeError(error)}`),
    );
  }

  private async close(mount: ForkMount): Promise<void> {
    const { volume, fs, settings, mounted, schedule } = mount;
    try {
      if (fs.hasBranch)
        await flushMappedPages(fs, settings).catch((error: unknown) => this.log(describeError(error)));
      schedule.stop();
      await volume.whileDeleting(() => mounted.close(() => fs.hasBranch && fs.saveAll()));
      await fs.saver.catchUp();
      await this.anchored.makeDurable();
    } finally {
      await fs.saver.close();
      this.assembly.drives.remove(fs);
      this.mounts.delete(mount);
    }
  }
}
