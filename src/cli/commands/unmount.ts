import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { shellWords } from '../../encoding/shell.js';
import { printable } from '../../encoding/text.js';
import { clearIfDead } from '../../mounts/dead-mount.js';
import { unmountDirectory } from '../../mounts/fusermount.js';
import { mountOfStore, mountOn, mountsOfStore, type MountEntry } from '../../mounts/mount-table.js';
import { flushDaemon, stopDaemon } from '../../operations/client/protocol.js';
import { OtherReleaseError } from '../../operations/client/socket.js';
import { gatherSaves, noticeOfWal } from '../../operations/store-files.js';
import { UnableError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { defineCommand, flag, neededWord } from '../command.js';
import { textPath } from '../input/target.js';
import { notify, report } from '../output/print.js';

/** The last push can take long, and the daemon makes it after the mount has gone. */
const LAST_PUSH_HINT_MS = 5000;

function findMount(path: string): MountEntry | undefined {
  const top = mountOn(path);
  return top?.isFlexfs ? top : mountOfStore(path);
}

/** Has the daemon of a store end, and waits until it has. Resolves to false if it cannot be asked. */
async function endDaemon(store: string, force: boolean): Promise<boolean> {
  const hint = setTimeout(() => {
    if (!force && !mountOfStore(store))
      notify(
        `waiting for the daemon; to skip its last push, run ${shellWords(['flexfs', 'unmount', store, '--force'])}`,
      );
  }, LAST_PUSH_HINT_MS);
  const stopped = await stopDaemon(store, force)
    .catch((error: unknown) => {
      if (!(error instanceof OtherReleaseError)) throw error;
    })
    .finally(() => clearTimeout(hint));
  if (!stopped) return false;
  for (const notice of stopped.notices) notify(notice);
  while (isRunning(stopped.pid)) await sleep(2);
  if (stopped.hasUnpushed && !force) process.exitCode = 3;
  return true;
}

async function unmountIfFork(
  { source: store, device, directory }: MountEntry,
  force: boolean,
): Promise<boolean> {
  const daemon = await flushDaemon(store, false, { isPassive: true });
  const fork = daemon?.mounts.slice(1).find((each) => each.device === device);
  if (daemon && fork)
    await (
      await import('../../operations/client/forks.js')
    ).unmountBranch({ store }, daemon, fork.branch, force);
  // The daemon is out of reach. It saves the fork by itself once the mount has gone.
  if (!daemon) await unmountDirectory(directory, force);
  return !daemon || fork !== undefined;
}

async function unmount(mount: MountEntry, force: boolean): Promise<void> {
  const { directory, source: store } = mount;
  const wasDead = await clearIfDead(mount);
  if (wasDead) for (const other of mountsOfStore(store)) await clearIfDead(other);
  else if (mountOfStore(store)?.device !== mount.device && (await unmountIfFork(mount, force))) return;
  if (!wasDead && (await endDaemon(store, force))) return;
  if (wasDead || (await clearIfDead(mount)))
    return notify(
      `the daemon had died; ${(await gatherSaves(store)) ?? 'every file that was closed is in the store'}`,
    );
  // The daemon is out of reach, or of another release. It saves and ends by itself once the mount has gone.
  await unmountDirectory(directory, force);
  for (let waited = 0; waited < 60_000 && existsSync(`${store}-lock`); waited += 10) await sleep(10);
  const notice = noticeOfWal(store);
  if (notice) notify(notice);
}

function isRunning(pid: number): boolean {
  try {
    // The main thread can be a zombie while other threads are still ending.
    return !/^State:\s+[ZX][^]*^Threads:\s+[01]$/m.test(readFileSync(`/proc/${pid}/status`, 'latin1'));
  } catch {
    return false;
  }
}

export const command = defineCommand({
  usage: 'unmount <dir>',
  aliases: ['umount'],
  summary: 'Unmount a folder, and wait until every change is on disk',
  examples: [['unmount ~/work --force', 'Save the open files and unmount, even if ~/work is in use']],
  options: (cli) =>
    cli
      .positional('dir', neededWord('The mounted folder, or its store file'))
      .option('force', flag('Save open files, cut off the programs that use them, and skip the final push')),
  async run(options) {
    const path = canonicalPath(textPath('directory', options.dir));
    const mount = findMount(path);
    const { force = false } = options;
    process.chdir('/');
    if (mount) await unmount(mount, force);
    else if (!(await endDaemon(path, force)))
      throw new UnableError(`${path} is not a flexfs mount; findmnt -t fuse.flexfs lists them`);
    const [store, directory] = [mount?.source ?? path, mount?.directory ?? null];
    report(options, { store, directory }, printable(`Unmounted ${directory ?? store}`));
  },
});
