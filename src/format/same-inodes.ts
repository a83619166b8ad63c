/** Compares two states of an inode. */

import { sameList } from '../flexlist/node.js';
import type { Joined } from './ignored.js';
import { type Time, type Inode, typeOf, isDirectory } from './inode.js';

export function sameTime(a: Time, b: Time): boolean {
  return a.seconds === b.seconds && a.nanoseconds === b.nanoseconds;
}

export function sameContent(a: Inode, b: Inode): boolean {
  if (typeOf(a) !== typeOf(b)) return false;
  return isDirectory(a) || (sameList(a.content, b.content) && a.target === b.target && a.device === b.device);
}

/** Compares all attributes but the times: the mode, the owner, the group and the extended attributes. */
export function sameOwnerAndMode(a: Inode, b: Inode): boolean {
  if (a.mode !== b.mode || a.uid !== b.uid || a.gid !== b.gid || a.xattrs.length !== b.xattrs.length)
    return false;
  return a.xattrs.every(({ name, value }) =>
    b.xattrs.some((other) => other.name === name && other.value === value),
  );
}

/**
 * Compares attributes, including mtime and atime. The times of a directory whose entries differ are ignored,
 * since they change with the entries.
 */
export function sameAttributes(a: Joined, b: Joined): boolean {
  if (!sameOwnerAndMode(a, b)) return false;
  if (isDirectory(a) && !(sameList(a.content, b.content) && sameList(a.ignoredNames, b.ignoredNames)))
    return true;
  return sameTime(a.mtime, b.mtime) && sameTime(a.atime, b.atime);
}
