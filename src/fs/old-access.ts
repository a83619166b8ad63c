/** Checks permissions in old versions. The kernel checks the live path, but the same path may have had stricter ones then. */
import { ROOT, isDirectory, type Inode } from '../format/inode.js';
import { splitPath, type Path, type Tree } from '../volume/tree.js';
import { Refusal } from './errno.js';
import { factsOf } from './processes.js';
import type { Caller } from './types.js';

/** A bit of the mode, as it is for others. */
export enum Permission {
  search = 1,
  read = 4,
}

export function mayAccess({ mode, uid, gid }: Inode, caller: Caller, wanted: Permission): boolean {
  const [owner, group, others] = [6, 3, 0].map((shift) => ((mode >> shift) & wanted) !== 0);
  if (caller.uid === 0 || (owner && group && others)) return true;
  if (caller.uid === uid) return owner;
  if (caller.gid === gid) return group;
  const groups = factsOf(caller.pid)?.groups;
  return groups ? (groups.includes(gid) ? group : others) : group && others;
}

/** The folder at a path of an old tree. Throws EACCES if the caller may not search a folder above it. */
export function folderFor(tree: Tree, path: Path, caller: Caller): Inode | undefined {
  let inode: Inode | undefined = tree.inode(ROOT);
  for (const step of splitPath(path)) {
    if (!mayAccess(inode, caller, Permission.search)) throw new Refusal('EACCES');
    inode = tree.child(inode, step);
    if (!inode || !isDirectory(inode)) return undefined;
  }
  return inode;
}
