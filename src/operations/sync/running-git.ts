/**
 * Keeps a pull away from a Git repository while a command is at work in it, here or on the other machine. Git holds no file open
 * for long, so its lock files and the time of its folder have to tell.
 */

import { REPOSITORY } from '../../editing/units.js';
import { decodeName } from '../../encoding/text.js';
import { type Inode, isDirectory } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import { isRefusal } from '../../fs/errno.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { gitFolderOf } from '../../history/changes.js';
import { unless } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { changedInodes } from '../../volume/changed-inodes.js';
import type { Drive } from '../../volume/drive.js';
import type { Drives } from '../drives.js';
import { BusyError, busy } from './open-files.js';

/** A lock of ours that is older than this is taken for one that a crash has left. */
const OUR_LOCK_SECONDS = 60;
/** A lock of theirs goes with their next push, unless their command is waiting for its user. */
const THEIR_LOCK_SECONDS = 15;
/** One command often follows another. An editor may run them for ever, so the wait for a pause has a limit. */
const QUIET_SECONDS = 2;
const MOST_WAIT_MS = 30_000;

/** Since when the pulls of a store have been waiting for a pause. */
const waitingSince = new WeakMap<Drives, number>();

function isRecent({ mtime }: Inode, seconds: number): boolean {
  return Math.abs(Date.now() / 1000 - mtime.seconds - mtime.nanoseconds / 1e9) < seconds;
}

/** Resolves to our `.git` folders that `result` changes. Throws if it has a lock of a command that is running on the other machine. */
export async function changedRepositories(ours: Drive, result: Drive, job: Job): Promise<InodeNumber[]> {
  const folders: InodeNumber[] = [];
  for (const { older, newer } of changedInodes(ours.nodes, { older: ours.root, newer: result.root })) {
    if (older && isDirectory(older) && older.places[0].name === '.git') folders.push(older.number);
    const lock = older ? undefined : newer?.places.find(({ name }) => name.endsWith('.lock'));
    const path =
      lock && newer && isRecent(newer, THEIR_LOCK_SECONDS) ? gitFolderOf(result.pathAt(lock)) : undefined;
    if (path !== undefined)
      throw new BusyError(
        `another machine is running Git in ${decodeName(path)}; its changes wait until that has finished`,
      );
    if (job.shouldYield) await job.yield();
  }
  return folders;
}

/** Throws if Git is at work here in one of these `.git` folders. */
export function refuseRunningGit(
  drives: Drives,
  { tree }: FileSystem,
  folders: readonly InodeNumber[],
): void {
  const since = waitingSince.get(drives) ?? performance.now();
  for (const folder of folders.flatMap((number) => unless(isRefusal, () => tree.get(number)) ?? [])) {
    const lock = tree.volume.names.find(folder.content, 'index.lock');
    const isLocked = lock && isRecent(tree.get(lock.target), OUR_LOCK_SECONDS);
    if (!isLocked && !(isRecent(folder, QUIET_SECONDS) && performance.now() < since + MOST_WAIT_MS)) continue;
    waitingSince.set(drives, since);
    throw busy({ kind: REPOSITORY, path: tree.pathOf(folder) ?? '' });
  }
  waitingSince.delete(drives);
}
