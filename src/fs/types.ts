/** The types that the filesystem and its drivers exchange. */
import type { Binary } from '../encoding/bytes.js';
import type { Id } from '../flexlist/node.js';
import type { Inode, Place, Time } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { WRITER_IDS, INODES_PER_WRITER, writerOfInode } from '../format/writers.js';

/**
 * The id by which a driver refers to a file. For a live file it is the inode number. The ids of files under
 * `.versions` start above all inode numbers.
 */
export type NodeId = InodeNumber;
export type HandleId = Id<'handle'>;

export const FIRST_VERSIONS_NODE = WRITER_IDS * INODES_PER_WRITER;
export const VERSIONS_NAME = '.versions';
export const LINK_MAX = 65000;
export const MAX_FILE_SIZE = 2 ** 44;

export function isLive(node: NodeId): boolean {
  return node < FIRST_VERSIONS_NODE;
}

export interface Caller {
  readonly uid: number;
  readonly gid: number;
  /** The calling thread, or 0 if it is not known. */
  readonly pid: number;
}

/**
 * A file's `st_ino`, which is `space * 2^32 + inode`. Live files are in space 0 and each version has its own
 * space, so no old file shares a number with a live one.
 */
export interface Identity {
  readonly space: number;
  readonly inode: number;
}

export interface Attributes extends Identity {
  readonly node: NodeId;
  readonly mode: number;
  readonly links: number;
  readonly uid: number;
  readonly gid: number;
  readonly device: number;
  readonly size: number;
  /** In units of 512 bytes. Holes do not count. */
  readonly blocks: number;
  readonly atime: Time;
  readonly mtime: Time;
  readonly ctime: Time;
  /** True if the kernel must not cache these attributes, because they can change without its knowledge. */
  readonly volatile: boolean;
}

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: Time;
  mtime?: Time;
  /** The caller, if the change clears the setuid and setgid bits. */
  clearsSetid?: Caller;
}

export interface DirectoryEntry extends Identity {
  readonly name: Binary;
  readonly type: number;
  /** Where a listing resumes after this entry. */
  readonly position: number;
  /** False for `.`, `..` and the like, which a driver must not offer to the kernel's cache. */
  readonly plain: boolean;
}

/** The requests that read. `LiveNodes` answers them for the present tree, and `VersionsFolder` for all under `.versions`. */
export interface Nodes {
  inode(node: NodeId): Inode;
  attributes(node: NodeId): Attributes;
  generationOf(node: NodeId): number;
  /** The kernel looks up `.` and `..` only to open a file handle whose node it no longer holds, as for an NFS client. */
  lookup(place: Place, caller: Caller): Attributes | undefined;
  lookupEntry(parent: NodeId, entry: DirectoryEntry, caller: Caller): Attributes | undefined;
  entries(node: NodeId, after: number, caller: Caller): Generator<DirectoryEntry>;
  isHistory(node: NodeId, name?: Binary): boolean;
  /** Called when the kernel has dropped its last reference to the node. */
  forget(node: NodeId): void;
  /** The node's path and version, for the daemon's log. */
  describe(node: NodeId): Binary;
}

export interface Opened {
  readonly handle: HandleId;
  /** True if the data that the kernel has cached for the file is still valid. */
  readonly keepCache: boolean;
}

export interface Usage {
  readonly totalBytes: number;
  readonly freeBytes: number;
  readonly files: number;
  readonly freeFiles: number;
}

/**
 * A driver's means of invalidating the kernel's caches. The driver must keep serving requests while these
 * calls are pending.
 */
export interface KernelCache {
  /** False before the mount is made and after it has gone, when there is no kernel to tell. */
  readonly isAttached: boolean;
  invalidate(nodes: readonly NodeId[], names: readonly Place[]): Promise<void>;
  /** Expires every cached name in one step; false if the kernel cannot. */
  expireAllNames(): Promise<boolean>;
  /** Raises an inotify event for each path, which starts at the top folder. Absent if the driver cannot. */
  announce?(paths: readonly Binary[]): Promise<void>;
}

/** Events that the filesystem reports to its owner, which decides when pending changes are committed. */
export interface FileSystemEvents {
  /** The live tree has got its first change since the last version. */
  changed(): void;
  /** A file has got its first unsaved write. */
  unsaved(): void;
  /** A file was opened in a way that allows a writable mapping. */
  mappable(): void;
  /** A request has found no room. Returns the collection of garbage to wait for, if one may help. */
  full?(): Promise<void> | undefined;
  /**
   * A request has found a row missing from the remote, which may have collected it since the last pull. Returns the pull to
   * wait for. A request that `holdsLocks` waits only for the new head, since the rest of a pull may need those locks.
   */
  missing?(how: { holdsLocks: boolean }): Promise<unknown> | undefined;
  /** Reports a failure for the daemon's log. `context` names the file, as raw bytes, or the operation. */
  fault(context: Binary, error: unknown): void;
}

/** Spreads the ids of writers over 31 bits, so that their small inode numbers do not meet in a number that has no room for both. */
export function spreadOf(inode: InodeNumber): number {
  return Math.imul(writerOfInode(inode), 0x9e3779b1) >>> 1;
}

/** The two parts of `st_ino`: the first is shifted by 32 bits. A live file's is its inode number, and all others lie above those. */
export function inoPartsOf({ space, inode }: Identity): [high: number, low: number] {
  return space === 0 ? [0, inode] : [WRITER_IDS + ((space + spreadOf(inode)) % 2 ** 31), inode % 2 ** 32];
}
