/** The FUSE part of the addon. The enums here and in native/addon.h must agree. */
import type { Binary } from '../../encoding/bytes.js';

// prettier-ignore
export enum Op {
  unmounted, init, lookup, forget, getattr, setattr, readlink, mknod, symlink,
  unlink, rmdir, rename, link, open, create, read, write, flush, release,
  fsync, opendir, readdir, fsyncdir, statfs, setxattr, getxattr, listxattr,
  removexattr, fallocate, copy, lseek, interrupt,
}

// prettier-ignore
export enum Slot {
  node, uid, gid, pid, args, unique = 15,
  outNode = 16, outSpace, outInode, outMode, outLinks, outUid, outGid, outDevice, outSize,
  outBlocks, outAtime, outMtime = 28, outCtime = 30,
  outAttrSeconds = 32, outNameSeconds, outGeneration, count,
}

export enum OpenFlag {
  keepCache = 1,
  cacheEntries = 2,
  noFlush = 4,
  direct = 8,
}

/** The size of the shared buffer in which a request's data arrives. */
export const INPUT_BYTES = 2 ** 20 + 4096;
export const MAX_PARTS = 1000;

export type Handler = (op: Op, name: Binary, secondName: Binary) => void;

/** The addon's handle on one mount. */
export type Session = object;

/** Memory shared with the addon, for the numbers of a request and of its reply, and for its data. All mounts use the same. */
export const SHARED = { numbers: new Float64Array(Slot.count), input: Buffer.allocUnsafeSlow(INPUT_BYTES) };

export interface Addon {
  mount(
    directory: string,
    options: string,
    numbers: Float64Array,
    input: Uint8Array,
    handler: Handler,
  ): Session;
  close(session: Session, detach: boolean): void;
  defer(): object;
  resume(session: Session, request: object): void;
  replyStatus(errno: number): void;
  replyEntry(): boolean;
  replyAttributes(): void;
  replyOpen(handle: number, flags: number): boolean;
  replyCreate(handle: number, flags: number): boolean;
  replyData(parts: readonly Uint8Array[]): void;
  replyWritten(count: number): void;
  replySize(size: number): void;
  replyOffset(offset: number): void;
  replyUsage(totalBytes: number, freeBytes: number, files: number, freeFiles: number): void;
  addEntry(name: Binary, position: number, room: number, plus: boolean): boolean;
  replyEntries(): void;
  invalidate(session: Session, targets: Float64Array, names: Uint8Array): Promise<boolean>;
  invalidateRange(session: Session, node: number, offset: number, length: number): Promise<boolean>;
  expireAllNames(session: Session): Promise<boolean>;
  announce(session: Session, paths: Uint8Array, seconds: number, nanoseconds: number): Promise<boolean>;
}
