/** The checks that can refuse a mount before anything has been changed. */
import { constants, existsSync, readFileSync, statSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { DriverName } from '../fuse/driver.js';
import { clearIfDead } from '../mounts/dead-mount.js';
import { refuseHiding, checkDirectory } from '../mounts/mount-point.js';
import { mountTable } from '../mounts/mount-table.js';
import { checkStoreFile, hasWriter } from '../operations/store-files.js';
import { addonProblem } from '../util/addon.js';
import { UnableError, unlessFailed, UsageError } from '../util/errors.js';
import { stateFile } from '../util/state-directory.js';
import { isAccessible, OWN_IDS } from '../util/system.js';
import type { DaemonSettings } from './settings.js';

const CLOSING_MS = 30_000;
const IS_ROOT = OWN_IDS.uid === 0;

export function checkDevice(): void {
  if (!statSync('/dev/fuse', { throwIfNoEntry: false })?.isCharacterDevice()) {
    throw new UnableError(
      'there is no /dev/fuse; run modprobe fuse, or give the container --device /dev/fuse',
    );
  }
  if (!isAccessible('/dev/fuse', constants.R_OK | constants.W_OK)) {
    throw new UnableError('you may not open /dev/fuse; ask root to give it mode 0666, as distributions do');
  }
}

export function checkFusermount(driver: DriverName): void {
  const helper = driver === 'native' ? 'fusermount3' : 'fusermount';
  const folders = [...(process.env.PATH ?? '').split(delimiter), '/usr/bin', '/bin'];
  if (!folders.some((folder) => existsSync(join(folder, helper)))) {
    throw new UnableError(`${helper} is not installed; install the fuse3 package`);
  }
}

export function checkAllowOther(): void {
  const configuration = unlessFailed(() => readFileSync('/etc/fuse.conf', 'utf8')) ?? '';
  if (!IS_ROOT && !/^\s*user_allow_other\s*$/m.test(configuration)) {
    throw new UnableError('--allow-other needs root, or the line user_allow_other in /etc/fuse.conf');
  }
}

/** Clears dead mounts of this store or on this directory, and throws if there is a live one. */
async function checkMounts({ store, directory, access, cacheBytes }: DaemonSettings): Promise<void> {
  for (const mount of mountTable().reverse()) {
    if (!mount.isFlexfs || (mount.directory !== directory && mount.source !== store)) continue;
    if (await clearIfDead(mount)) continue;
    throw new UnableError(
      mount.source === store
        ? `${(cacheBytes && access?.url) ?? store} is already mounted on ${mount.directory}; use that, or unmount it first, or name another branch with --branch`
        : `${mount.source} is already mounted on ${directory}; unmount it, or name another directory`,
    );
  }
}

/** `umount` returns before the daemon has closed its store, so a mount that follows at once waits for that. */
async function waitForLastDaemon(store: string): Promise<void> {
  const end = performance.now() + CLOSING_MS;
  while (existsSync(stateFile(store, 'mounted')) && hasWriter(store) && performance.now() < end)
    await sleep(20);
}

export async function preflight(settings: DaemonSettings, { adopts = false } = {}): Promise<void> {
  const { store, storeAsGiven, directory } = settings;
  refuseHiding(directory, [store, storeAsGiven]);
  if (settings.allowOther && settings.driver === 'fuse-native') {
    throw new UsageError('--allow-other needs the native driver: fuse-native does not say who is calling');
  }
  checkDevice();
  if (!IS_ROOT) checkFusermount(settings.driver);
  if (settings.allowOther) checkAllowOther();
  await checkMounts(settings);
  await waitForLastDaemon(store);
  checkDirectory(directory, adopts, ', or take them over with --adopt');
  if (existsSync(store) || (settings.readOnly && !settings.cacheBytes)) checkStoreFile(store);
}

/** Chooses the FUSE driver, with a notice if it has to fall back to the slower one. */
export function chooseDriver(wanted: DriverName | undefined): { driver: DriverName; notice?: string } {
  if (wanted === 'fuse-native') return { driver: wanted };
  const problem = addonProblem();
  if (!problem) return { driver: 'native' };
  if (wanted) throw new UnableError(`cannot use the native driver: ${problem}`);
  return { driver: 'fuse-native', notice: 'using the slower fuse-native driver; flexfs doctor says why' };
}
