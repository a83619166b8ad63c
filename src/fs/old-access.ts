/** Checks permissions in old versions. The kernel checks the live path, but the same path may have had stricter ones then. */
import { ACCESS_ACL, type Acl, aclIn, AclTag } from '../format/acl.js';
import { type Inode, isDirectory, ROOT } from '../format/inode.js';
import { type Path, splitPath, type Tree } from '../volume/tree.js';
import { Refusal } from './errno.js';
import { factsOf } from './processes.js';
import type { Caller } from './types.js';

/** A bit of the mode, as it is for others. */
export enum Permission {
  search = 1,
  read = 4,
}

/** The entries that decide, with the mask applied. Linux passes over an ACL whose mask is empty. */
function entriesOf({ mode, gid, xattrs }: Inode): Acl {
  const mask = (mode >> 3) & 7;
  const acl = (mask > 0 && aclIn(xattrs, ACCESS_ACL)) || [
    { tag: AclTag.owningGroup, permissions: mask, id: gid },
  ];
  return acl.map(({ tag, permissions, id }) =>
    tag === AclTag.owningGroup
      ? { tag: AclTag.group, permissions: permissions & mask, id: gid }
      : { tag, permissions: permissions & mask, id },
  );
}

export function mayAccess(inode: Inode, caller: Caller, wanted: Permission): boolean {
  const allows = ({ permissions }: { permissions: number }) => (permissions & wanted) !== 0;
  if (caller.uid === 0) return true;
  if (caller.uid === inode.uid) return allows({ permissions: inode.mode >> 6 });
  const entries = entriesOf(inode);
  const own = entries.find(({ tag, id }) => tag === AclTag.user && id === caller.uid);
  if (own) return allows(own);
  const groups = entries.filter(({ tag }) => tag === AclTag.group);
  const others = allows({ permissions: inode.mode });
  if ((others && groups.every(allows)) || groups.some((entry) => entry.id === caller.gid && allows(entry)))
    return true;
  // A caller whose groups cannot be found gets only what every group would, which is the case above.
  const ids = factsOf(caller.pid)?.groups;
  const matching = groups.filter(({ id }) => id === caller.gid || ids?.includes(id));
  return ids !== undefined && (matching.length > 0 ? matching.some(allows) : others);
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
