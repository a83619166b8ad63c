import { constants } from 'node:fs';
import { type Binary, fromText, toBinary } from '../../encoding/bytes.js';
import { FileType, ROOT, type Time, xattrValue } from '../../format/inode.js';
import { errno, isRefusal, Refusal } from '../../fs/errno.js';
import type { FileSystem } from '../../fs/filesystem.js';
import type { NewNode } from '../../fs/namespace.js';
import {
  spreadOf,
  type AttributeChanges,
  type Attributes,
  type HandleId,
  type Identity,
  type NodeId,
} from '../../fs/types.js';
import { isSupported, listOfNames } from '../../fs/xattrs.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { unlessFailed } from '../../util/errors.js';
import type { TimeReader } from './binding.js';
import { PathView } from './path-view.js';

const NO_ID = 2 ** 32 - 1;
const IO_SIZE = 65536;
const MAX_LINK_BYTES = 4095;

/** The result, which is a count or a negated errno, and then the values that go with it. */
export type Reply = [result: number, ...values: unknown[]];
const DONE: Reply = [0];

// Each handler has arguments of its own, which only the binding's C code declares.
// eslint-disable-next-line @typescript-eslint/no-explicit-any
export type RequestHandler = (request: Buffer, path: Binary, ...rest: any[]) => Reply | Promise<Reply>;

function wide(low: number, high: number): number {
  return low + high * 2 ** 32;
}

function halves(value: number): [number, number] {
  return [value % 2 ** 32, Math.floor(value / 2 ** 32)];
}

/** Converts a time to the binding's form: unsigned milliseconds, in two 32-bit halves. */
function milliseconds({ seconds, nanoseconds }: Time): [number, number] {
  return halves(Math.max(0, seconds * 1000 + Math.floor(nanoseconds / 1e6)));
}

/**
 * Converts the name of an extended attribute. Unlike paths, such names skip libfuse's iconv module, so one
 * that is not valid UTF-8 arrives mangled and is refused.
 */
function xattrName(name: string): Binary {
  if (name.includes('\ufffd')) throw new Refusal('EILSEQ');
  return fromText(name);
}

function valueReply(value: Binary | undefined, into: Buffer): Reply {
  if (value === undefined) return [-errno.ENODATA];
  if (into.length > 0 && value.length > into.length) return [-errno.ERANGE];
  into.write(value, 'latin1');
  return [value.length];
}

/** Translates the requests of libfuse's path-based API into calls on the filesystem. */
export class Libfuse2Requests {
  readonly view: PathView;
  /** The request buffers that are in the middle of a utimens. libfuse ends that call with a getattr in the same buffer. */
  private readonly settingTimes = new WeakSet<Buffer>();
  /**
   * The inode numbers of files under `.versions`. The binding has only 32 bits for a number, so these are
   * assigned from 2^31 up, as the files are seen.
   */
  private readonly oldNumbers = new BoundedCache<string, number>(500_000);
  private nextOldNumber = 0;

  constructor(
    private readonly fs: FileSystem,
    private readonly times: TimeReader,
  ) {
    this.view = new PathView(fs);
  }

  /** The errno for a request that threw. */
  failure(error: unknown, path: Binary): number {
    const find = () => this.fs.reading('throw', () => this.view.find(path));
    // If the path itself cannot be resolved, the fault is reported for the root.
    const node = isRefusal(error) ? undefined : unlessFailed(find);
    return this.fs.failure(error, node ?? ROOT);
  }

  /** What a request that reads must wait for. A `.versions` folder and its entries have to show every save so far. */
  waitToRead(path: Binary, { isListing }: { isListing: boolean }): Promise<void> | undefined {
    const isHistory = path.split('/').slice(-4).includes(this.fs.versionsName);
    return isHistory ? this.fs.catchUp({ indexed: isListing }) : undefined;
  }

  handlers(): Record<string, RequestHandler> {
    const { fs, view } = this;
    const { caller } = view;
    const after = (wait: Promise<void> | undefined, reply = DONE) => wait?.then(() => reply) ?? reply;
    const done = (_: unknown) => DONE;
    const set = (node: NodeId, changes: AttributeChanges, handle?: HandleId) =>
      done(fs.setAttributes(node, changes, { pid: 0, handle }));
    const make = (path: Binary, node: NewNode) => done(view.keep(fs.make(view.place(path), node, caller)));
    const openNode = (path: Binary, handle: HandleId) => view.nodeOfHandle(handle) ?? view.node(path);
    return {
      statfs: () => {
        const { totalBytes, freeBytes, files, freeFiles } = fs.usage();
        const size = 4096 * 2 ** Math.max(0, Math.ceil(Math.log2(totalBytes / 4096 / NO_ID)));
        const [total, free, all] = [totalBytes / size, freeBytes / size, Math.min(files, NO_ID)];
        return [0, Uint32Array.of(size, size, total, free, free, all, freeFiles, freeFiles, 0, 0, 255)];
      },
      getattr: (request, path) => this.attributes(request, view.find(path)),
      fgetattr: (request, path, handle: HandleId) => this.attributes(request, openNode(path, handle)),
      utimens: (request, path) => {
        set(view.node(path), {});
        return done(this.settingTimes.add(request));
      },
      chmod: (_, path, mode: number) => set(view.node(path), { mode }),
      chown: (_, path, uid: number, gid: number) =>
        set(view.node(path), { uid: uid === NO_ID ? undefined : uid, gid: gid === NO_ID ? undefined : gid }),
      truncate: (_, path, low: number, high: number) => set(view.node(path), { size: wide(low, high) }),
      ftruncate: (_, path, handle: HandleId, low: number, high: number) =>
        set(openNode(path, handle), { size: wide(low, high) }, handle),
      readdir: (_, path) => {
        const entries = [...fs.entries(view.node(path), 0, caller)];
        const stats = entries.map((entry) => this.statOf(entry, entry.type));
        return [0, entries.map(({ name }) => name), stats];
      },
      readlink: (_, path) => {
        const { target } = fs.inode(view.node(path));
        return Buffer.byteLength(target) > MAX_LINK_BYTES ? [-errno.ENAMETOOLONG] : [0, target];
      },
      mknod: (_, path, mode: number, device: number) => make(path, { mode, device }),
      mkdir: (_, path, mode: number) => make(path, { mode: mode | FileType.directory }),
      symlink: (_, target, path: Binary) =>
        Buffer.byteLength(target) > MAX_LINK_BYTES
          ? [-errno.ENAMETOOLONG]
          : make(path, { mode: FileType.symlink | 0o777, target }),
      link: (_, from, to: Binary) => done(view.keep(fs.link(view.node(from), view.place(to)))),
      unlink: (_, path) => done(view.unlink(path)),
      rmdir: (_, path) => done(view.removeDirectory(path)),
      rename: (_, from, to: Binary) => {
        view.rename(from, to);
        return after(fs.whenSaved());
      },
      open: (_, path, flags: number) => {
        const node = view.node(path);
        return [0, view.opened(fs.open(node, flags, caller).handle, path, node)];
      },
      create: (_, path, mode: number) => {
        const { handle, node } = view.keep(
          fs.create(view.place(path), { mode, flags: constants.O_RDWR }, caller),
        );
        return [0, view.opened(handle, path, node)];
      },
      read: (_, path, handle: HandleId, into: Buffer, length: number, low: number, high: number) => {
        let count = 0;
        for (const part of fs.files.read({ handle, offset: wide(low, high) }, length)) {
          into.set(part, count);
          count += part.length;
        }
        return [count];
      },
      write: (_, path, handle: HandleId, data: Buffer, length: number, low: number, high: number) => {
        fs.files.write({ handle, offset: wide(low, high), data, pid: 0 });
        return after(fs.pressure(), [length]);
      },
      flush: (_, path, handle: HandleId) => {
        fs.files.flush(handle, 0);
        return after(fs.whenSaved());
      },
      release: (_, path, handle: HandleId) => done(view.release(handle)),
      fsync: (_, path, dataOnly: number, handle: HandleId) => after(fs.sync(handle)),
      fsyncdir: () => after(fs.sync()),
      setxattr: (_, path, name: string, value: Buffer, position: number, flags: number) =>
        done(fs.setXattr(view.node(path), { name: xattrName(name), value: toBinary(value) }, flags, caller)),
      getxattr: (_, path, name: string, into: Buffer) => {
        if (!isSupported(name)) return [-errno.EOPNOTSUPP];
        const wanted = xattrName(name);
        return valueReply(xattrValue(fs.inode(view.node(path)).xattrs, wanted), into);
      },
      listxattr: (_, path, into: Buffer) =>
        valueReply(listOfNames(fs.inode(view.node(path)).xattrs, caller.uid), into),
      removexattr: (_, path, name: string) => done(fs.removeXattr(view.node(path), xattrName(name))),
    };
  }

  private attributes(request: Buffer, node: NodeId | undefined): Reply {
    const setsTimes = this.settingTimes.delete(request);
    if (node === undefined) return [-errno.ENOENT];
    if (setsTimes) this.fs.setAttributes(node, this.times.read(request), { pid: 0 });
    const attributes = this.fs.attributes(node);
    return [0, this.statOf(attributes, attributes.mode, attributes)];
  }

  private statOf(identity: Identity, mode: number, all?: Attributes): Uint32Array {
    const stat = new Uint32Array(18);
    stat[0] = mode;
    stat[7] = this.numberOf(identity);
    if (!all) return stat;
    stat.set([all.uid, all.gid, ...halves(all.size), 0, all.links], 1);
    stat.set([all.device, IO_SIZE, ...halves(all.blocks)], 8);
    stat.set([...milliseconds(all.atime), ...milliseconds(all.mtime), ...milliseconds(all.ctime)], 12);
    return stat;
  }

  private numberOf({ space, inode }: Identity): number {
    if (space === 0) return (spreadOf(inode) + inode) % 2 ** 31;
    const key = `${space} ${inode}`;
    let number = this.oldNumbers.get(key);
    if (number === undefined) this.oldNumbers.set(key, (number = 2 ** 31 + (this.nextOldNumber++ % 2 ** 31)));
    return number;
  }
}
