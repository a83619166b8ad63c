/**
 * Detects and clears mounts whose daemon has died. A daemon must never call these functions on its own mount,
 * because it would wait for its own reply.
 */
import { spawnSync } from 'node:child_process';
import { readFileSync, readdirSync, readlinkSync, statfsSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { UnableError, codeOf, unlessFailed } from '../util/errors.js';
import { unmountDirectory } from './fusermount.js';
import { mountsOfStore, mountTable, type MountEntry } from './mount-table.js';

const EXIT_MS = 5000;

/** True if a process's main thread is a zombie while another of its threads has not exited. */
function isHalfDead(pid: string): boolean {
  const status = unlessFailed(() => readFileSync(`/proc/${pid}/status`, 'latin1')) ?? '';
  return /^State:\s+Z/m.test(status) && !/^Threads:\s+1$/m.test(status);
}

/** The files that a process has open, as a thread that is left sees them. Reading /proc fails if the process has ended, or belongs to another user. */
function filesOf(pid: string): (string | undefined)[] {
  const entriesOf = (folder: string) =>
    unlessFailed(() => readdirSync(folder).map((name) => `${folder}/${name}`)) ?? [];
  const links =
    entriesOf(`/proc/${pid}/task`)
      .map((thread) => entriesOf(`${thread}/fd`))
      .find(({ length }) => length > 0) ?? [];
  return links.map((link) => unlessFailed(() => readlinkSync(link)));
}

/**
 * Returns the process id of a mount's daemon if it was killed but cannot exit, and otherwise undefined.
 *
 * That happens to a daemon that is killed while it sends the kernel a cache invalidation. The sending thread
 * waits for a kernel lock whose holder waits for the daemon's reply. The thread keeps /dev/fuse open, so
 * every access to the mount would hang.
 */
function stuckDaemonOf({ source }: MountEntry): string | undefined {
  // If a store has mounts that this daemon does not serve, there is no telling which are its own.
  const count = new Set(mountsOfStore(source).map(({ device }) => device)).size;
  return readdirSync('/proc').find((pid) => {
    const files = /^\d+$/.test(pid) && isHalfDead(pid) ? filesOf(pid) : [];
    return (
      files.filter((file) => file === '/dev/fuse').length >= Math.max(1, count) && files.includes(source)
    );
  });
}

function abortConnection({ directory, device }: MountEntry): void {
  try {
    writeFileSync(`/sys/fs/fuse/connections/${device.split(':')[1]}/abort`, '1', { flag: 'r+' });
  } catch {
    // Without the FUSE control filesystem, only root can abort. `umount --force` aborts the connection even
    // if the mount is too busy to be removed.
    spawnSync('umount', ['--force', '--no-canonicalize', '--internal-only', '--', directory], {
      timeout: EXIT_MS,
    });
  }
}

async function abort({ directory, source }: MountEntry, pid: string): Promise<void> {
  mountsOfStore(source).forEach(abortConnection);
  for (const end = performance.now() + EXIT_MS; isHalfDead(pid); await sleep(5)) {
    if (performance.now() > end)
      throw new UnableError(
        `the daemon of ${directory} was killed and cannot end; ask root to run umount -f on it`,
      );
  }
}

export function isDead(mount: MountEntry): boolean {
  if (stuckDaemonOf(mount)) return true;
  try {
    statfsSync(mount.directory);
    return false;
  } catch (error) {
    return codeOf(error) === 'ENOTCONN' || codeOf(error) === 'ECONNABORTED';
  }
}

/** Unmounts the mount if its daemon has died, and returns whether it had died. */
export async function clearIfDead(mount: MountEntry): Promise<boolean> {
  const pid = stuckDaemonOf(mount);
  if (pid) await abort(mount, pid);
  else if (!isDead(mount)) return false;
  if (mountTable().some(({ directory, device }) => directory === mount.directory && device === mount.device))
    await unmountDirectory(mount.directory, true);
  return true;
}
