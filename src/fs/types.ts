/** What passes between the filesystem and a driver. */
import type { Binary } from '../encoding/bytes.js';
import type { Id } from '../flexlist/node.js';
import type { Place, Time } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';

/** How a driver names a file. A live file's is its inode number; those under `.versions` start at 2^32. */
export type NodeId = InodeNumber;
export type HandleId = Id<'handle'>;

export const FIRST_VERSIONS_NODE = 2 ** 32;
export const VERSIONS_NAME = '.versions';
export const LINK_MAX = 65000;
export const MAX_FILE_SIZE = 2 ** 44;

export interface Caller {
  readonly uid: number;
  readonly gid: number;
  /** The calling thread, or 0 if it is not known. */
  readonly pid: number;
}

/** `st_ino` is `space * 2^32 + inode`. Live files are in space 0, so no old file shares a number with one. */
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
  /** The kernel must ask again each time, because the answer changes with no request that it sees. */
  readonly volatile: boolean;
}

export interface AttributeChanges {
  mode?: number;
  uid?: number;
  gid?: number;
  size?: number;
  atime?: Time;
  mtime?: Time;
}

export interface DirectoryEntry extends Identity {
  readonly name: Binary;
  readonly type: number;
  /** Where a listing resumes after this entry. */
  readonly position: number;
  /** False for `.`, `..` and the like, which a driver must not offer to the kernel's cache. */
  readonly plain: boolean;
}

export interface Opened {
  readonly handle: HandleId;
  /** What the kernel has cached of the file is still right. */
  readonly keepCache: boolean;
}

export interface Usage {
  readonly totalBytes: number;
  readonly freeBytes: number;
  readonly files: number;
  readonly freeFiles: number;
}

/** How a driver makes the kernel forget. Requests must go on being served while these wait. */
export interface KernelCache {
  /** False before the mount is made and after it has gone, when there is no kernel to tell. */
  readonly isAttached: boolean;
  invalidate(nodes: readonly NodeId[], names: readonly Place[]): Promise<void>;
  /** Expires every cached name in one step; false if the kernel cannot. */
  expireAllNames(): Promise<boolean>;
}

/** What the filesystem tells its owner, who decides when gathered work becomes a version. */
export interface FileSystemEvents {
  /** The live tree has got its first change since the last version. */
  changed(): void;
  /** A file has got its first unsaved write. */
  unsaved(): void;
  /** A file was opened in a way that allows a writable mapping. */
  mappable(): void;
  /** Something failed that the daemon's log should show. `context` is the file, in bytes, or what was being done. */
  fault(context: Binary, error: unknown): void;
}
