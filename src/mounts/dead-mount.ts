/** Mounts whose daemon has died. Never ask about a mount from its own daemon. */
import { spawnSync } from 'node:child_process';
import { readFileSync, readdirSync, readlinkSync, statfsSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { UnableError, codeOf, unless } from '../util/errors.js';
import { unmountDirectory } from './fusermount.js';
import { mountTable, type MountEntry } from './mount-table.js';

const EXIT_MS = 5000;

/** A process may end, or be another user's. */
function fromProc<Result>(read: () => Result): Result | undefined {
  return unless((error) => codeOf(error) !== '', read);
}

function isHalfDead(pid: string): boolean {
  const status = fromProc(() => readFileSync(`/proc/${pid}/status`, 'latin1')) ?? '';
  return /^State:\s+Z/m.test(status) && !/^Threads:\s+1$/m.test(status);
}

function filesOf(pid: string): (string | undefined)[] {
  return (fromProc(() => readdirSync(`/proc/${pid}/task`)) ?? []).flatMap((thread) => {
    const folder = `/proc/${pid}/task/${thread}/fd`;
    return (fromProc(() => readdirSync(folder)) ?? []).map((fd) =>
      fromProc(() => readlinkSync(`${folder}/${fd}`)),
    );
  });
}

/**
 * A daemon that is killed while it sends the kernel a notice cannot end: that thread waits for a lock whose holder
 * waits for the daemon's answer, and it keeps the device open. All that touches the mount would hang.
 */
function stuckDaemonOf({ source, device }: MountEntry): string | undefined {
  // With two mounts of one store there is no telling whose daemon it is.
  if (mountTable().some((other) => other.source === source && other.device !== device)) return undefined;
  return readdirSync('/proc').find((pid) => {
    const files = /^\d+$/.test(pid) && isHalfDead(pid) ? filesOf(pid) : [];
    return files.includes('/dev/fuse') && files.includes(source);
  });
}

async function abort({ directory, device }: MountEntry, pid: string): Promise<void> {
  try {
    writeFileSync(`/sys/fs/fuse/connections/${device.split(':')[1]}/abort`, '1', { flag: 'r+' });
  } catch {
    // Without the control filesystem, only root has a way. This aborts even if the mount is too busy to go.
    spawnSync('umount', ['--force', '--no-canonicalize', '--internal-only', '--', directory], {
      timeout: EXIT_MS,
    });
  }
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

/** Takes the mount away if its daemon has died, and says whether it had. */
export async function clearIfDead(mount: MountEntry): Promise<boolean> {
  const pid = stuckDaemonOf(mount);
  if (pid) await abort(mount, pid);
  else if (!isDead(mount)) return false;
  if (mountTable().some(({ directory, device }) => directory === mount.directory && device === mount.device))
    await unmountDirectory(mount.directory, true);
  return true;
}
