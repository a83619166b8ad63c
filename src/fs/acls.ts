/** What setting and inheriting a POSIX ACL does to a file. The kernel enforces ACLs, and leaves these rules to us. */
import { accessXattrs, aclIn, decodeAcl, DEFAULT_ACL, permissionsOf, xattrsForMode } from '../format/acl.js';
import { FileType, type Inode, isDirectory, typeOf, type Xattr } from '../format/inode.js';
import { Refusal } from './errno.js';
import { maySetGroup, SETGID } from './privileges.js';
import type { Caller } from './types.js';
import { withXattr } from './xattrs.js';

const PERMISSIONS = 0o777;

export type Rights = Pick<Inode, 'mode' | 'xattrs'>;

/** The mode and ACLs of a new node. A default ACL of its folder takes the place of the umask. */
export function inheritedRights(parent: Inode, mode: number, umask: number): Rights {
  const acl = typeOf({ mode }) === FileType.symlink ? undefined : aclIn(parent.xattrs, DEFAULT_ACL);
  if (!acl) return { mode: mode & ~umask, xattrs: [] };
  mode &= ~PERMISSIONS | permissionsOf(acl);
  const passedOn = isDirectory({ mode }) ? parent.xattrs.filter(({ name }) => name === DEFAULT_ACL) : [];
  return { mode, xattrs: [...accessXattrs(acl, mode), ...passedOn] };
}

/** The mode and attributes of a file after one of its ACLs is set. As with chmod, a caller outside the file's group clears setgid. */
export function rightsWithAcl(inode: Inode, xattr: Xattr, caller: Caller): Rights {
  const acl = decodeAcl(xattr.value);
  if (!acl) throw new Refusal('EINVAL');
  const xattrs = withXattr(inode.xattrs, xattr, 0);
  if (xattr.name === DEFAULT_ACL) {
    if (!isDirectory(inode)) throw new Refusal('EACCES');
    return { mode: inode.mode, xattrs };
  }
  const mayKeep = !(inode.mode & SETGID) || maySetGroup(caller, inode.gid);
  const mode = (inode.mode & ~PERMISSIONS & ~(mayKeep ? 0 : SETGID)) | permissionsOf(acl);
  return { mode, xattrs: xattrsForMode(xattrs, mode) };
}
