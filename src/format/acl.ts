/**
 * POSIX ACLs, which are extended attributes in the form that Linux uses: the number 2 in four bytes, and then for each
 * entry a tag and permissions in two bytes each and an id in four, all little-endian.
 *
 * Three entries of an access ACL mirror the mode: the owner's, the others', and the mask, or without a mask the group's.
 */
import { type Binary, fromBinary, toBinary } from '../encoding/bytes.js';
import type { Inode, Xattr } from './inode.js';

export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

export enum AclTag {
  owner = 1,
  user = 2,
  owningGroup = 4,
  group = 8,
  mask = 16,
  others = 32,
}

export interface AclEntry {
  readonly tag: AclTag;
  readonly permissions: number;
  readonly id: number;
}

export type Acl = readonly AclEntry[];

const [VERSION, HEADER_BYTES, ENTRY_BYTES] = [2, 4, 8];

export function isAclName(name: Binary): boolean {
  return name === ACCESS_ACL || name === DEFAULT_ACL;
}

/** Undefined unless the value is a whole ACL. */
export function decodeAcl(value: Binary): Acl | undefined {
  const bytes = fromBinary(value);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  if (bytes.length % ENTRY_BYTES !== HEADER_BYTES || view.getUint32(0, true) !== VERSION) return undefined;
  const acl: AclEntry[] = [];
  for (let at = HEADER_BYTES; at < bytes.length; at += ENTRY_BYTES)
    acl.push({
      tag: view.getUint16(at, true),
      permissions: view.getUint16(at + 2, true),
      id: view.getUint32(at + 4, true),
    });
  return mirroredTags(acl).every((tag) => acl.some((entry) => entry.tag === tag)) ? acl : undefined;
}

function encodeAcl(acl: Acl): Binary {
  const view = new DataView(new ArrayBuffer(HEADER_BYTES + ENTRY_BYTES * acl.length));
  view.setUint32(0, VERSION, true);
  for (const [index, { tag, permissions, id }] of acl.entries()) {
    const at = HEADER_BYTES + ENTRY_BYTES * index;
    view.setUint16(at, tag, true);
    view.setUint16(at + 2, permissions, true);
    view.setUint32(at + 4, id, true);
  }
  return toBinary(new Uint8Array(view.buffer));
}

export function aclIn(xattrs: readonly Xattr[], name: Binary): Acl | undefined {
  const xattr = xattrs.find((each) => each.name === name);
  return xattr && decodeAcl(xattr.value);
}

/** The tags that mirror the mode's three digits, lowest first. */
function mirroredTags(acl: Acl): AclTag[] {
  return [
    AclTag.others,
    acl.some(({ tag }) => tag === AclTag.mask) ? AclTag.mask : AclTag.owningGroup,
    AclTag.owner,
  ];
}

/** The nine permission bits that an ACL gives the mode. */
export function permissionsOf(acl: Acl): number {
  const digitOf = (tag: AclTag) => (acl.find((entry) => entry.tag === tag)?.permissions ?? 0) & 7;
  return mirroredTags(acl).reduce((bits, tag, digit) => bits | (digitOf(tag) << (3 * digit)), 0);
}

/** The attribute that holds `acl` for a file with this mode, or none if the mode says it all. */
export function accessXattrs(acl: Acl, mode: number): Xattr[] {
  const tags = mirroredTags(acl);
  if (acl.length === tags.length) return [];
  const entries = acl.map((entry) =>
    tags.includes(entry.tag) ? { ...entry, permissions: (mode >> (3 * tags.indexOf(entry.tag))) & 7 } : entry,
  );
  return [{ name: ACCESS_ACL, value: encodeAcl(entries) }];
}

/** A file's attributes, with any access ACL brought in step with a new mode. */
export function xattrsForMode(xattrs: readonly Xattr[], mode: number): readonly Xattr[] {
  const acl = aclIn(xattrs, ACCESS_ACL);
  return acl
    ? xattrs.flatMap((xattr) => (xattr.name === ACCESS_ACL ? accessXattrs(acl, mode) : xattr))
    : xattrs;
}

/** The mode for a copy that lacks the access ACL. The mode's group bits are the mask, which may allow the group more than the ACL does. */
export function modeWithoutAcl({ mode, xattrs }: Pick<Inode, 'mode' | 'xattrs'>): number {
  const group = aclIn(xattrs, ACCESS_ACL)?.find(({ tag }) => tag === AclTag.owningGroup);
  return mode & (~0o070 | ((group?.permissions ?? 7) << 3));
}

/** An ACL in the short text form of `getfacl -n`. */
export function aclText(acl: Acl): string {
  const words = { 1: 'user', 2: 'user', 4: 'group', 8: 'group', 16: 'mask', 32: 'other' };
  const entryText = ({ tag, id, permissions }: AclEntry) => {
    const letters = [...'rwx'].map((letter, index) => (permissions & (4 >> index) ? letter : '-')).join('');
    return `${words[tag]}:${tag === AclTag.user || tag === AclTag.group ? id : ''}:${letters}`;
  };
  return acl.map(entryText).join(',');
}
