/** The rules for setting, removing and listing extended attributes. */
import type { Binary } from '../encoding/bytes.js';
import { isAclName } from '../format/acl.js';
import type { Xattr } from '../format/inode.js';
import { Refusal } from './errno.js';

const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;

/** The limit for all of a file's attributes together: the largest value that Linux allows, plus some room. */
const MAX_XATTR_BYTES = 80 * 1024;

export function isSupported(name: Binary): boolean {
  return /^(user|trusted|security)\./.test(name) || isAclName(name);
}

/** The answer to listxattr. */
export function listOfNames(xattrs: readonly Xattr[], uid: number): Binary {
  return xattrs.map(({ name }) => (uid === 0 || !name.startsWith('trusted.') ? `${name}\0` : '')).join('');
}

export function withXattr(xattrs: readonly Xattr[], xattr: Xattr, flags: number): Xattr[] {
  if (!isSupported(xattr.name)) throw new Refusal('EOPNOTSUPP');
  const others = xattrs.filter(({ name }) => name !== xattr.name);
  const exists = others.length < xattrs.length;
  if (exists && flags & XATTR_CREATE) throw new Refusal('EEXIST');
  if (!exists && flags & XATTR_REPLACE) throw new Refusal('ENODATA');
  const all = [...others, xattr];
  const nameBytes = all.reduce((sum, { name }) => sum + name.length + 1, 0);
  const bytes = all.reduce((sum, { value }) => sum + value.length, nameBytes);
  // listxattr cannot return more than 64 KiB of names.
  if (bytes > MAX_XATTR_BYTES || nameBytes > 65536) throw new Refusal('ENOSPC');
  return all;
}

export function withoutXattr(xattrs: readonly Xattr[], name: Binary): Xattr[] {
  if (!isSupported(name)) throw new Refusal('EOPNOTSUPP');
  const others = xattrs.filter((xattr) => xattr.name !== name);
  if (others.length === xattrs.length && !isAclName(name)) throw new Refusal('ENODATA');
  return others;
}
