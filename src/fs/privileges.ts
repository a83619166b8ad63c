/**
 * A file loses its setuid and setgid bits and its capabilities when it is written or changes owner, so that nobody can run their
 * own code with those privileges. The kernel leaves part of this to the filesystem.
 */
import { isDirectory } from '../format/inode.js';
import type { LiveInode } from './live-inode.js';
import { factsOf } from './processes.js';
import type { Caller } from './types.js';

const SETUID = 0o4000;
export const SETGID = 0o2000;
const GROUP_MAY_RUN = 0o010;
const CAPABILITIES = 'security.capability';

/** The file's setuid and setgid bits, which a write or a chown may clear. A folder never loses them, so it gives 0. */
export function setidBitsOf(inode: { readonly mode: number }): number {
  return isDirectory(inode) ? 0 : inode.mode & (SETUID | SETGID);
}

/** True if a caller may leave the setgid bit on a file of this group. */
export function maySetGroup(caller: Caller, gid: number): boolean {
  return caller.uid === 0 || caller.gid === gid || (factsOf(caller.pid)?.groups.includes(gid) ?? false);
}

/** Clears setuid and setgid. As in Linux, setgid stays if the file is not group-executable and the caller could set it again. */
export function clearSetid(inode: LiveInode, caller: Caller): void {
  const keeps = inode.mode & SETGID && !(inode.mode & GROUP_MAY_RUN) && maySetGroup(caller, inode.gid);
  inode.mode &= ~setidBitsOf(inode) | (keeps ? SETGID : 0);
}

export function clearCapabilities(inode: LiveInode): void {
  if (inode.xattrs.some(({ name }) => name === CAPABILITIES))
    inode.xattrs = inode.xattrs.filter(({ name }) => name !== CAPABILITIES);
}
