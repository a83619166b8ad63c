/** The file system calls that Node lacks, from native/files.c. Paths, names and values are Latin-1 strings of bytes. */
import { getSystemErrorMap } from 'node:util';
import { loadAddon } from './addon.js';

interface Addon {
  dropCachedPages(fd: number, offset: number, length: number): number;
  seekData(fd: number, offset: number, wantsHole: number): number;
  listXattrs(path: Buffer, into: Buffer): number;
  getXattr(path: Buffer, name: Buffer, into: Buffer): number;
  setXattr(path: Buffer, name: Buffer, value: Buffer): number;
  makeNode(path: Buffer, mode: number, device: number): number;
  setTimes(path: Buffer, ...times: number[]): number;
  syncFilesystem(fd: number): number;
  diskUnit(path: Buffer): number;
  readPlainFile(folder: number, name: string, into: Uint8Array, numbers: Float64Array): number;
}

/** Linux's limit on the value of an extended attribute, and on a file's list of attribute names. */
const XATTR_BYTES = 65536;
const ENXIO = -6;

type Time = { readonly seconds: number; readonly nanoseconds: number };

function terminated(text: string): Buffer {
  return Buffer.from(`${text}\0`, 'latin1');
}

/** Returns a system call's result, or throws a Node-style error if it is a negative errno. */
function checked(result: number): number {
  if (result >= 0) return result;
  const [code, message] = getSystemErrorMap().get(result) ?? ['EUNKNOWN', `error ${-result}`];
  throw Object.assign(new Error(`${code}: ${message}`), { code });
}

/** None of these calls follows a symlink at the end of its path. */
export class FileCalls {
  private readonly scratch = Buffer.allocUnsafeSlow(XATTR_BYTES);

  private readonly numbers = new Float64Array(8);

  private constructor(private readonly addon: Addon) {}

  /** Undefined if the addon is not built. */
  static load(): FileCalls | undefined {
    const addon = loadAddon<Addon>();
    return addon && new FileCalls(addon);
  }

  /** Advises the kernel to drop a part of a file from its cache. */
  dropCachedPages(fd: number, offset: number, length: number): void {
    this.addon.dropCachedPages(fd, offset, length);
  }

  /** Syncs every file of the filesystem that holds this one. */
  syncFilesystem(fd: number): void {
    checked(this.addon.syncFilesystem(fd));
  }

  /** The size of the blocks in which `statfs` counts. This one call follows a symlink. */
  diskUnit(path: string): number {
    return checked(this.addon.diskUnit(terminated(path)));
  }

  /** The first run of data from `offset` on, or undefined if only a hole follows. */
  dataFrom(fd: number, offset: number): { start: number; end: number } | undefined {
    const start = this.addon.seekData(fd, offset, 0);
    if (start === ENXIO) return undefined;
    return { start: checked(start), end: checked(this.addon.seekData(fd, start, 1)) };
  }

  /**
   * Reads a file and its attributes in one call, four times as fast as Node's own calls. Returns undefined on any
   * error, and unless it is a regular file that fits `into`, has one link, has no holes or extended attributes, and
   * does not change meanwhile.
   */
  readPlainFile(folder: number, name: string, into: Uint8Array) {
    const { numbers } = this;
    const size = this.addon.readPlainFile(folder, name, into, numbers);
    if (size < 0) return undefined;
    const timeAt = (at: number): Time => ({ seconds: numbers[at], nanoseconds: numbers[at + 1] });
    const [mode, uid, gid] = numbers;
    return { size, mode, uid, gid, atime: timeAt(3), mtime: timeAt(5), ino: numbers[7] };
  }

  xattrsOf(path: string): { name: string; value: string }[] {
    const { addon, scratch } = this;
    const file = terminated(path);
    const read = (length: number) => scratch.toString('latin1', 0, checked(length));
    return read(addon.listXattrs(file, scratch))
      .split('\0')
      .slice(0, -1)
      .map((name) => ({ name, value: read(addon.getXattr(file, terminated(name), scratch)) }));
  }

  setXattr(path: string, { name, value }: { name: string; value: string }): void {
    checked(this.addon.setXattr(terminated(path), terminated(name), Buffer.from(value, 'latin1')));
  }

  makeNode(path: string, { mode, device }: { mode: number; device: number }): void {
    checked(this.addon.makeNode(terminated(path), mode, device));
  }

  setTimes(path: string, { atime, mtime }: { atime: Time; mtime: Time }): void {
    const times = [atime, mtime].flatMap(({ seconds, nanoseconds }) => [seconds, nanoseconds]);
    checked(this.addon.setTimes(terminated(path), ...times));
  }
}
