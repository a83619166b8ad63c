import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { printable } from '../../encoding/text.js';
import { clearIfDead } from '../../mounts/dead-mount.js';
import { unmountDirectory } from '../../mounts/fusermount.js';
import { mountOfStore, mountOn, type MountEntry } from '../../mounts/mount-table.js';
import { stopDaemon } from '../../operations/client/protocol.js';
import { OtherReleaseError } from '../../operations/client/socket.js';
import { gatherSaves, noticeOfWal } from '../../operations/store-files.js';
import { UnableError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { defineCommand, flag, neededWord } from '../command.js';
import { textPath } from '../input/target.js';
import { notify, report } from '../output/print.js';

function findMount(path: string): MountEntry {
  const top = mountOn(path);
  const mount = top?.isFlexfs ? top : mountOfStore(path);
  if (!mount) throw new UnableError(`${path} is not a flexfs mount; findmnt -t fuse.flexfs lists them`);
  return mount;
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
    const mount = findMount(canonicalPath(textPath('directory', options.dir)));
    const { directory, source: store } = mount;
    process.chdir('/');
    const wasDead = await clearIfDead(mount);
    const { force = false } = options;
    const unlessOtherRelease = (error: unknown) => {
      if (!(error instanceof OtherReleaseError)) throw error;
    };
    const stopped = wasDead ? undefined : await stopDaemon(store, force).catch(unlessOtherRelease);
    if (stopped) {
      for (const notice of stopped.notices) notify(notice);
      while (isRunning(stopped.pid)) await sleep(2);
      if (stopped.hasUnpushed && !force) process.exitCode = 3;
    } else if (wasDead || (await clearIfDead(mount))) {
      notify(
        `the daemon had died; ${(await gatherSaves(store)) ?? 'every file that was closed is in the store'}`,
      );
    } else {
      // The daemon is out of reach, or of another release. It saves and ends by itself once the mount has gone.
      await unmountDirectory(directory, force);
      for (let waited = 0; waited < 60_000 && existsSync(`${store}-lock`); waited += 10) await sleep(10);
      const notice = noticeOfWal(store);
      if (notice) notify(notice);
    }
    report(options, { store, directory }, printable(`Unmounted ${directory}`));
  },
});
