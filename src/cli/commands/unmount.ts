import { existsSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { stopDaemon } from '../../daemon/protocol.js';
import { printable } from '../../encoding/text.js';
import { UnableError, flatten } from '../../errors.js';
import { clearIfDead } from '../../fuse/dead-mount.js';
import { unmountDirectory } from '../../fuse/fusermount.js';
import { mountOfStore, mountOn, type MountEntry } from '../../fuse/mount-table.js';
import { hasWalData, walNotice } from '../../store/sqlite/file.js';
import { Store } from '../../store/store.js';
import { canonicalPath } from '../../system.js';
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

/** Copies into the store what a dead daemon has left in the WAL. Returns a notice if some of it stays there. */
async function gatherWal(path: string): Promise<string | undefined> {
  if (!hasWalData(path)) return undefined;
  try {
    const store = Store.openToWrite(path);
    await store.close();
    return store.hasLeftWal ? walNotice(path) : undefined;
  } catch (error) {
    return `${walNotice(path)} (${flatten(error).message})`;
  }
}

export const command = defineCommand({
  usage: 'unmount <dir>',
  aliases: ['umount'],
  summary: 'Unmount, and wait until all is on disk',
  examples: [['unmount ~/work --force', 'Save the open files and unmount although it is busy']],
  options: (cli) =>
    cli
      .positional('dir', neededWord('The mount, or its store'))
      .option(
        'force',
        flag('Save the files that are open, cut off the programs that use them, and wait for no push'),
      ),
  async run(options) {
    const mount = findMount(canonicalPath(textPath('directory', options.dir)));
    const { directory, source: store } = mount;
    process.chdir('/');
    const wasDead = await clearIfDead(mount);
    const stopped = wasDead ? undefined : await stopDaemon(store, options.force ?? false);
    if (stopped) {
      for (const notice of stopped.notices) notify(notice);
      while (isRunning(stopped.pid)) await sleep(2);
    } else if (wasDead || (await clearIfDead(mount))) {
      notify(
        `the daemon had died; ${(await gatherWal(store)) ?? 'every file that was closed is in the store'}`,
      );
    } else {
      // The daemon's socket is out of reach, but it saves and ends by itself once the mount has gone.
      await unmountDirectory(directory, false);
      for (let waited = 0; waited < 60_000 && existsSync(`${store}-lock`); waited += 10) await sleep(10);
      if (hasWalData(store)) notify(walNotice(store));
    }
    report(options, { store, directory }, printable(`Unmounted ${directory}`));
  },
});
