/** Walks a folder of this machine, and reads its files as inodes and runs of data. */
import { closeSync, constants, lstatSync, openSync, readSync, readlinkSync, type BigIntStats } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';
import { newInode, storableTime, type Inode, type Time, type Xattr } from '../format/inode.js';
import { isRefusal } from '../fs/errno.js';
import { withXattr } from '../fs/xattrs.js';
import { codeOf, unless } from '../util/errors.js';
import { FileCalls } from '../util/file-calls.js';
import { baseName, joinPath, type Path } from '../volume/tree.js';
import { HostFolder, Omissions, hostError, pathBytes } from './host-folder.js';

const { O_RDONLY, O_NOFOLLOW, O_NONBLOCK } = constants;
const READ_BYTES = 2 ** 20;
const BILLION = 1_000_000_000n;

/** A file or folder. `at` leads to it only until the walk goes on. */
export interface HostEntry {
  /** The path from the top of the walk, which itself has the empty path. */
  readonly path: Path;
  readonly at: Binary;
  readonly stats: BigIntStats;
}

/** A small file that has been read whole, into the room that the walk was given. */
export interface PlainFile {
  readonly path: Path;
  readonly inode: Inode;
  readonly size: number;
}

function timeOf(nanoseconds: bigint): Time {
  const rest = ((nanoseconds % BILLION) + BILLION) % BILLION;
  return storableTime(Number((nanoseconds - rest) / BILLION), Number(rest));
}

export function isSameFile(a: BigIntStats, b: BigIntStats): boolean {
  return a.ino === b.ino && a.size === b.size && a.mtimeNs === b.mtimeNs && a.ctimeNs === b.ctimeNs;
}

export function identityOf({ dev, ino }: BigIntStats): string {
  return `${dev}:${ino}`;
}

/** What a walk leaves out. */
export interface Skipped {
  /** Canonical paths, which are never touched. */
  readonly paths: readonly Binary[];
  /** Files and folders by device and inode, which a bind mount or a hard link can put under any path. */
  readonly identities: readonly string[];
}

export class HostReader {
  readonly omissions = new Omissions();
  private readonly calls = FileCalls.load();
  private readonly buffer = Buffer.allocUnsafeSlow(READ_BYTES);
  private readonly skippedInodes: readonly number[];
  private path: Path = '';

  /** `top` is a canonical path. */
  constructor(
    readonly top: Binary,
    private readonly skipped: Skipped = { paths: [], identities: [] },
  ) {
    this.skippedInodes = skipped.identities.map((identity) => Number(identity.split(':')[1]));
  }

  get hasAddon(): boolean {
    return this.calls !== undefined;
  }

  /** The full path of the entry that the walk is at. */
  get here(): Binary {
    return this.path === '' ? this.top : `${this.top === '/' ? '' : this.top}/${this.path}`;
  }

  /**
   * Yields each folder before its entries. A file that is removed meanwhile is left out. With `room`, most small files are read
   * on the way, each into the bytes that it returns.
   */
  walk(): Generator<HostEntry>;
  walk(room: () => Uint8Array): Generator<HostEntry | PlainFile>;
  *walk(room?: () => Uint8Array): Generator<HostEntry | PlainFile> {
    const stack: { folder: HostFolder; path: Path; names: Binary[] }[] = [];
    try {
      for (let at: Binary | undefined = this.top; at !== undefined;) {
        const { path } = this;
        const isOwnPath = this.skipped.paths.includes(this.here);
        const plain = room && !isOwnPath && this.readPlain(stack.at(-1)?.folder, room());
        if (plain) yield plain;
        const stats =
          !isOwnPath && !plain && lstatSync(pathBytes(at), { bigint: true, throwIfNoEntry: path === '' });
        const isSkipped = isOwnPath || (stats && this.skipped.identities.includes(identityOf(stats)));
        if (isSkipped) this.omissions.note("flexfs's own", this.here);
        else if (stats) yield { path, at, stats };
        if (stats && !isSkipped && stats.isDirectory()) {
          const top = stack[stack.push({ folder: HostFolder.open(at), path, names: [] }) - 1];
          top.names = top.folder.names().sort().reverse();
        }
        while (stack.at(-1)?.names.length === 0) stack.pop()?.folder.close();
        const name = stack.at(-1)?.names.pop();
        at = name && stack[stack.length - 1].folder.pathOf(name);
        if (name) this.path = joinPath(stack[stack.length - 1].path, name);
      }
    } catch (error) {
      throw this.explain(error);
    } finally {
      for (const { folder } of stack) folder.close();
    }
  }

  /** All of an entry but its content, as an inode with no number and no place. */
  inodeOf({ at, stats }: HostEntry): Inode {
    const mode = Number(stats.mode);
    return {
      ...newInode(0, mode, { uid: Number(stats.uid), gid: Number(stats.gid) }),
      device: stats.isBlockDevice() || stats.isCharacterDevice() ? Number(stats.rdev) : 0,
      atime: timeOf(stats.atimeNs),
      mtime: timeOf(stats.mtimeNs),
      target: stats.isSymbolicLink() ? readlinkSync(pathBytes(at), 'latin1') : '',
      xattrs: this.xattrsOf(at),
    };
  }

  /** Yields a regular file's data, and leaves out its holes. Each part is valid until the next. */
  *dataOf({ at, stats }: HostEntry): Generator<{ offset: number; data: Buffer }> {
    const { buffer, calls } = this;
    const size = Number(stats.size);
    if (size === 0) return;
    const isSparse = 512n * stats.blocks < stats.size;
    // A file that has become a FIFO must not block the open.
    const fd = openSync(pathBytes(at), O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    try {
      for (let offset = 0; offset < size;) {
        const run = calls && isSparse ? calls.dataFrom(fd, offset) : { start: offset, end: size };
        if (!run) return;
        for (offset = run.start; offset < Math.min(run.end, size);) {
          const count = readSync(
            fd,
            buffer,
            0,
            Math.min(READ_BYTES, run.end - offset, size - offset),
            offset,
          );
          if (count === 0) return;
          yield { offset, data: buffer.subarray(0, count) };
          offset += count;
        }
      }
    } finally {
      closeSync(fd);
    }
  }

  /** Makes an error of the system name the entry that the walk is at. */
  explain(error: unknown): unknown {
    return hostError(error, 'read', this.here);
  }

  private readPlain(folder: HostFolder | undefined, into: Uint8Array): PlainFile | undefined {
    const { path } = this;
    const file = folder && this.calls?.readPlainFile(folder.fd, baseName(path), into);
    // The number is not exact, so a file that may be skipped takes the way on which it is checked.
    if (!file || this.skippedInodes.includes(file.ino)) return undefined;
    const [atime, mtime] = [file.atime, file.mtime].map(({ seconds, nanoseconds }) =>
      storableTime(seconds, nanoseconds),
    );
    return { path, inode: Object.assign(newInode(0, file.mode, file), { atime, mtime }), size: file.size };
  }

  /** The attributes that a volume can hold. */
  private xattrsOf(at: Binary): Xattr[] {
    const isUnsupported = (error: unknown) => codeOf(error) === 'ENOTSUP';
    let kept: Xattr[] = [];
    for (const xattr of unless(isUnsupported, () => this.calls?.xattrsOf(at)) ?? []) {
      const more = unless(isRefusal, () => withXattr(kept, xattr, 0));
      if (!more) this.omissions.note('an extended attribute of', this.here);
      kept = more ?? kept;
    }
    return kept;
  }
}
