/** The leaves of the inode table. */
import type { Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf, type List } from '../flexlist/node.js';
import type { Cipher } from './cipher.js';
import { Kind, type InodeNumber } from './kinds.js';

export const ROOT: InodeNumber = 1;

const TYPE_MASK = 0o170000;
export const FileType = {
  fifo: 0o010000,
  character: 0o020000,
  directory: 0o040000,
  block: 0o060000,
  file: 0o100000,
  symlink: 0o120000,
  socket: 0o140000,
} as const;

export interface Time {
  readonly seconds: number;
  readonly nanoseconds: number;
}

/** A folder and a name under which an inode is linked. */
export interface Place {
  readonly parent: InodeNumber;
  readonly name: Binary;
}

export function samePlace(a: Place, b: Place): boolean {
  return a.parent === b.parent && a.name === b.name;
}

export function hasPlace(inode: Inode | undefined, place: Place): boolean {
  return inode?.places.some((each) => samePlace(each, place)) ?? false;
}

export interface Xattr {
  readonly name: Binary;
  readonly value: Binary;
}

export interface Inode {
  readonly number: InodeNumber;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly device: number;
  readonly atime: Time;
  readonly mtime: Time;
  readonly ctime: Time;
  /** Every link to the inode, so that a changed inode leads to its paths. The root is its own parent. */
  readonly places: readonly Place[];
  readonly subdirectories: number;
  /** What a symlink points to. */
  readonly target: Binary;
  readonly xattrs: readonly Xattr[];
  /** A file's slices or a directory's names. */
  readonly content: List;
}

export function typeOf(inode: { readonly mode: number }): number {
  return inode.mode & TYPE_MASK;
}

export function isDirectory(inode: { readonly mode: number }): boolean {
  return typeOf(inode) === FileType.directory;
}

export function isFile(inode: { readonly mode: number }): boolean {
  return typeOf(inode) === FileType.file;
}

/** Clamps a time to 71 million years either side of 1970. */
export function storableTime(seconds: number, nanoseconds: number): Time {
  return { seconds: Math.max(-(2 ** 51), Math.min(2 ** 51, seconds)), nanoseconds };
}

let lastMillisecond = 0;
let ticks = 0;

/** The wall clock, stepped by a nanosecond within a millisecond so that no two changes share a time. */
export function now(): Time {
  const millisecond = Date.now();
  ticks = millisecond === lastMillisecond ? ticks + 1 : 0;
  lastMillisecond = millisecond;
  return { seconds: Math.floor(millisecond / 1000), nanoseconds: (millisecond % 1000) * 1e6 + ticks };
}

export function newInode(number: InodeNumber, mode: number, owner: { uid: number; gid: number }): Inode {
  const time = now();
  return {
    number,
    mode,
    uid: owner.uid,
    gid: owner.gid,
    device: 0,
    atime: time,
    mtime: time,
    ctime: time,
    places: [],
    subdirectories: 0,
    target: '',
    xattrs: [],
    content: undefined,
  };
}

const scratch = new Writer();

function writeTime(out: Writer, time: Time): void {
  out.int(time.seconds).uint(time.nanoseconds);
}

function readTime(input: Reader): Time {
  return { seconds: input.int(), nanoseconds: input.uint() };
}

/** Writes all of an inode but its number and its content. */
export function writeInode(out: Writer, inode: Inode): Writer {
  out.uint(inode.mode).uint(inode.uid).uint(inode.gid).uint(inode.device);
  writeTime(out, inode.atime);
  writeTime(out, inode.mtime);
  writeTime(out, inode.ctime);
  out.list(inode.places, ({ parent, name }) => out.uint(parent).binary(name));
  out.uint(inode.subdirectories).binary(inode.target);
  return out.list(inode.xattrs, ({ name, value }) => out.binary(name).binary(value));
}

export function inodeLeaf(inode: Inode, cipher: Cipher): Leaf {
  const data = cipher.encrypt(writeInode(scratch.reset(), inode).toBinary());
  return new Leaf(Kind.inode, inode.number, 1, data.length, data, [inode.content]);
}

/** An inode's mode, without decoding the rest. */
export function modeOf(leaf: Leaf, cipher: Cipher): number {
  return Reader.of(cipher.decrypt(leaf.data).slice(0, 3)).uint();
}

export function inodeOf(leaf: Leaf, cipher: Cipher): Inode {
  return readInode(Reader.of(cipher.decrypt(leaf.data)), leaf.key, leaf.lists[0]);
}

export function readInode(input: Reader, number: InodeNumber, content: List): Inode {
  return {
    number,
    mode: input.uint(),
    uid: input.uint(),
    gid: input.uint(),
    device: input.uint(),
    atime: readTime(input),
    mtime: readTime(input),
    ctime: readTime(input),
    places: input.list(() => ({ parent: input.uint(), name: input.binary() })),
    subdirectories: input.uint(),
    target: input.binary(),
    xattrs: input.list(() => ({ name: input.binary(), value: input.binary() })),
    content,
  };
}

/** A copy of an inode with other content. */
export function withContent(inode: Inode, content: List): Inode {
  const { number, mode, uid, gid, device, atime, mtime, ctime, places, subdirectories, target, xattrs } =
    inode;
  return {
    number,
    mode,
    uid,
    gid,
    device,
    atime,
    mtime,
    ctime,
    places,
    subdirectories,
    target,
    xattrs,
    content,
  };
}

export function xattrValue(xattrs: readonly Xattr[], name: Binary): Binary | undefined {
  return xattrs.find((xattr) => xattr.name === name)?.value;
}
