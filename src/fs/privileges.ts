/**
 * A file loses its privileges when it is changed or given away, so that nobody can put code of their own behind them.
 * The kernel leaves part of that to the filesystem.
 */
import { isDirectory } from '../format/inode.js';
import type { LiveInode } from './live-inode.js';

const SETUID = 0o4000;
export const SETGID = 0o2000;
const GROUP_MAY_RUN = 0o010;
const CAPABILITIES = 'security.capability';

/** The bits that a change clears: setuid, and setgid if the group may run the file. A folder keeps its bits. */
export function setidBitsOf(inode: { readonly mode: number }): number {
  return isDirectory(inode) ? 0 : inode.mode & (SETUID | (inode.mode & GROUP_MAY_RUN ? SETGID : 0));
}

export function clearSetid(inode: LiveInode): void {
  inode.mode &= ~setidBitsOf(inode);
}

export function clearCapabilities(inode: LiveInode): void {
  if (inode.xattrs.some(({ name }) => name === CAPABILITIES))
    inode.xattrs = inode.xattrs.filter(({ name }) => name !== CAPABILITIES);
}
