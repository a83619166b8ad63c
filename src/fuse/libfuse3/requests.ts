import { constants } from 'node:fs';
import { type Binary, fromBinary, toBinary } from '../../encoding/bytes.js';
import { FileType, now, storableTime, xattrValue, type Place } from '../../format/inode.js';
import { errno } from '../../fs/errno.js';
import type { FileSystem } from '../../fs/filesystem.js';
import type { Position } from '../../fs/open-files.js';
import {
  inoPartsOf,
  isLive,
  type AttributeChanges,
  type Caller,
  type HandleId,
  type NodeId,
} from '../../fs/types.js';
import { isSupported, listOfNames } from '../../fs/xattrs.js';
import { UnreachableError, unlessFailed } from '../../util/errors.js';
import { type Addon, MAX_PARTS, Op, OpenFlag, type Session, SHARED, Slot } from './addon.js';
import type { Notifier } from './notifier.js';
import { Replies } from './replies.js';
import { UncachedWrites } from './uncached-writes.js';
import { WaitingRoom } from './waiting-room.js';

const SEEK_DATA = 3;
const CHANGING_FLAGS = constants.O_WRONLY | constants.O_RDWR | constants.O_TRUNC;

/** The bits of a setattr request. */
const SET = { mode: 1, uid: 2, gid: 4, size: 8, atime: 16, mtime: 32, atimeNow: 128, mtimeNow: 256 };
const SET_ANYTHING = Object.values(SET).reduce((all, bit) => all | bit);

/** Requests that change nothing, and so can be retried once the rows that they need have been fetched. */
const READS = new Set([Op.lookup, Op.getattr, Op.readlink, Op.read, Op.readdir]);

/**
 * Requests that can make a version, by closing off another program's pending changes. They wait while the backlog is full.
 * Requests that carry data cannot be postponed, so their replies are delayed instead.
 */
const CHANGES = new Set([Op.setattr, Op.mknod, Op.symlink, Op.link, Op.unlink, Op.rmdir, Op.removexattr]);

/** Requests that change nothing if they fail, and so can be tried again once there is room. */
const RETRIED = new Set([
  ...READS,
  ...[Op.open, Op.create, Op.mknod, Op.symlink, Op.link, Op.write, Op.setxattr, Op.copy, Op.flush, Op.fsync],
]);

/** Requests that reveal the content of a file or folder, and so need a check of access under `.versions`. */
const GUARDED = new Set([Op.lookup, Op.open, Op.opendir, Op.getxattr]);

interface Request {
  readonly op: Op;
  readonly node: NodeId;
  readonly name: Binary;
  readonly secondName: Binary;
  readonly isRetry?: boolean;
}

/** Translates the addon's requests into calls on the filesystem, and the results into replies. */
export class Libfuse3Requests {
  private readonly numbers = SHARED.numbers;
  private readonly input = SHARED.input;
  private readonly uncached = new UncachedWrites();
  private readonly reply: Replies;
  private readonly waiting: WaitingRoom;

  constructor(
    private readonly fs: FileSystem,
    private readonly addon: Addon,
    session: Session,
    private readonly notifier: Notifier,
  ) {
    this.reply = new Replies(fs, addon, session, this.numbers);
    this.waiting = new WaitingRoom(addon, session, this.numbers, this.input);
  }

  /** Call when the kernel has sent INIT. */
  start(): void {
    this.uncached.useProtocol(this.arg(0));
  }

  /** Serves one request. An exception fails only that request. */
  serve(op: Op, name: Binary, secondName: Binary): void {
    if (op === Op.interrupt) return this.waiting.interrupt();
    if (this.fs.authors.barred.size > 0 && this.isBarred(op)) return this.addon.replyStatus(errno.EROFS);
    const request = { op, node: this.integer(Slot.node), name, secondName };
    const wait = this.waitBefore(request);
    if (wait) this.serveAfter(wait, request);
    else this.serveNow(request);
  }

  /** True for a change by a run that is confined to another fork. */
  private isBarred(op: Op): boolean {
    const changes =
      CHANGES.has(op) ||
      [Op.create, Op.rename, Op.setxattr].includes(op) ||
      (op === Op.open && (this.arg(0) & CHANGING_FLAGS) !== 0);
    return changes && this.fs.authors.isBarred(this.integer(Slot.pid));
  }

  private waitBefore({ op, node, name }: Request): Promise<void> | undefined {
    const { fs } = this;
    if (CHANGES.has(op)) return fs.pressure();
    if (READS.has(op) && fs.isHistory(node, name))
      return fs.beforeHistory(node, op === Op.readdir ? this.arg(0) : undefined);
    return !isLive(node) && GUARDED.has(op) ? fs.beforeGuard(node, this.caller) : undefined;
  }

  private serveAfter(wait: Promise<unknown>, request: Request): void {
    const { op } = request;
    const inputBytes =
      op === Op.write ? this.arg(3) + this.arg(2) : op === Op.setxattr ? this.arg(0) + this.arg(1) : 0;
    const resume = this.waiting.add(inputBytes);
    void wait.then(() => resume() && this.serveNow(request));
  }

  private serveNow(request: Request): void {
    const { op } = request;
    const onlyReads = READS.has(op) || (op === Op.open && !(this.arg(0) & CHANGING_FLAGS));
    if (this.fs.onDemand && onlyReads) return this.serveWhenFetched(request);
    try {
      this.dispatch(request);
    } catch (error) {
      this.fail(request, error);
    }
  }

  private serveWhenFetched(request: Request): void {
    let resume = this.waiting.add();
    const attempt = (): void => {
      if (!resume()) return;
      try {
        if (request.op === Op.open && !request.isRetry) this.fs.probe(request.node);
        this.dispatch(request);
      } catch (error) {
        resume = this.waiting.add();
        throw error;
      }
    };
    this.fs.onDemand?.whenFetched(attempt, (error) => resume() && this.fail(request, error));
  }

  private fail(request: Request, error: unknown): void {
    const { op, node, isRetry } = request;
    const mayRetry = !isRetry && RETRIED.has(op);
    // If only `probe` failed to reach the remote, retry the open without it: the cache may hold what the program will read.
    const wait =
      mayRetry &&
      (this.fs.remedyFor(error, { holdsLocks: op !== Op.open || (this.arg(0) & constants.O_TRUNC) !== 0 }) ??
        (op === Op.open && error instanceof UnreachableError && Promise.resolve()));
    if (wait) this.serveAfter(wait, { ...request, isRetry: true });
    else this.addon.replyStatus(this.fs.failure(error, node));
  }

  private dispatch({ op, node, name, secondName }: Request): void {
    const { fs, addon } = this;
    const [a, b, c] = [this.arg(0), this.arg(1), this.arg(2)];
    const pid = this.integer(Slot.pid);
    const place = { parent: node, name };
    switch (op) {
      case Op.lookup:
        return this.lookup(place);
      case Op.forget:
        return fs.forget(node, a);
      case Op.getattr:
        return this.reply.attributes(fs.attributes(node));
      case Op.setattr:
        if (a & SET.mtime && this.notifier.isAnnouncement(this.arg(8), this.arg(9)))
          return this.reply.attributes(fs.attributes(node));
        return this.reply.attributes(
          fs.setAttributes(node, this.changes(node, a), { pid, handle: b || undefined }),
        );
      case Op.readlink:
        return addon.replyData([fromBinary(fs.inode(node).target)]);
      case Op.mknod:
        return this.reply.entry(fs.make(place, { mode: a, device: b, umask: c }, this.caller));
      case Op.symlink:
        return this.reply.entry(
          fs.make(place, { mode: FileType.symlink | 0o777, target: secondName }, this.caller),
        );
      case Op.link:
        return this.reply.entry(fs.link(node, { parent: a, name }, pid));
      case Op.unlink:
      case Op.rmdir:
        fs.remove(place, op === Op.rmdir, pid);
        return addon.replyStatus(0);
      case Op.rename:
        fs.rename(place, { parent: a, name: secondName }, { flags: b, caller: this.caller });
        return this.reply.after(fs.whenSaved(), node);
      case Op.open:
        return this.open(node, a);
      case Op.create:
        return this.create(node, name, { flags: a, mode: b, umask: c });
      case Op.read: {
        this.uncached.noteRead(node, b + c);
        const parts = fs.files.read({ handle: a, offset: b }, c);
        return addon.replyData(parts.length > MAX_PARTS ? [Buffer.concat(parts)] : parts);
      }
      case Op.write:
        return this.write(node, { handle: a, offset: b }, c);
      case Op.flush:
        fs.files.flush(a, pid);
        return this.reply.after(fs.whenSaved(), node);
      case Op.release:
        this.release(a);
        return addon.replyStatus(0);
      case Op.fsync:
      case Op.fsyncdir:
        return this.reply.after(fs.sync(op === Op.fsync ? a : undefined), node);
      case Op.opendir: {
        fs.checkReadable(node, this.caller);
        const keep = fs.kernel.keepsCache(node) ? OpenFlag.keepCache : 0;
        return void addon.replyOpen(0, fs.isVolatile(node) ? 0 : OpenFlag.cacheEntries | keep);
      }
      case Op.readdir:
        return this.readDirectory(node, { after: a, room: b, plus: c !== 0 });
      case Op.statfs: {
        const { totalBytes, freeBytes, files, freeFiles } = fs.usage();
        return addon.replyUsage(totalBytes, freeBytes, files, freeFiles);
      }
      case Op.setxattr:
        fs.setXattr(node, { name, value: toBinary(this.input, a, a + b) }, c, this.caller);
        return this.reply.after(fs.pressure(), node);
      case Op.getxattr:
        if (!isSupported(name)) return addon.replyStatus(errno.EOPNOTSUPP);
        if (name.startsWith('user.')) fs.checkReadable(node, this.caller);
        return this.reply.value(xattrValue(fs.inode(node).xattrs, name), a);
      case Op.listxattr:
        return this.reply.value(listOfNames(fs.inode(node).xattrs, this.caller.uid), a);
      case Op.removexattr:
        fs.removeXattr(node, name, pid);
        return addon.replyStatus(0);
      case Op.fallocate:
        fs.files.allocate({ handle: a, offset: b }, c, { mode: this.arg(3), caller: this.caller });
        return addon.replyStatus(0);
      case Op.copy: {
        const [from, to] = [
          { handle: a, offset: b },
          { handle: c, offset: this.arg(3) },
        ];
        // The reply has 32 bits for the count.
        const length = Math.min(this.arg(4), 2 ** 31);
        return addon.replyWritten(fs.files.copy({ from, to, length }, this.caller));
      }
      case Op.lseek:
        return this.seek(node, { handle: a, offset: b }, c === SEEK_DATA ? 'data' : 'hole');
      default:
        return addon.replyStatus(errno.ENOSYS);
    }
  }

  /** Reads a slot as a V8 small integer where it fits, which is faster than a double in maps and fields. */
  private integer(slot: number): number {
    const value = this.numbers[slot];
    return (value | 0) === value ? value | 0 : value;
  }

  private arg(index: number): number {
    return this.integer(Slot.args + index);
  }

  private get caller(): Caller {
    return { uid: this.integer(Slot.uid), gid: this.integer(Slot.gid), pid: this.integer(Slot.pid) };
  }

  private changes(node: NodeId, which: number): AttributeChanges {
    // chown(-1, -1) arrives as a request that sets nothing. Anybody may send it, but it clears setuid only for the owner or root.
    const { uid } = this.caller;
    const isEmptyChown = (which & SET_ANYTHING) === 0 && (uid === 0 || uid === this.fs.inode(node).uid);
    const time = (index: number) => storableTime(this.arg(index), this.arg(index + 1));
    const present = now();
    return {
      mode: which & SET.mode ? this.arg(2) : undefined,
      uid: which & SET.uid ? this.arg(3) : undefined,
      gid: which & SET.gid ? this.arg(4) : undefined,
      size: which & SET.size ? this.arg(5) : undefined,
      atime: which & SET.atimeNow ? present : which & SET.atime ? time(6) : undefined,
      mtime: which & SET.mtimeNow ? present : which & SET.mtime ? time(8) : undefined,
      clearsSetid: this.arg(10) !== 0 || isEmptyChown ? this.caller : undefined,
    };
  }

  private lookup(place: Place): void {
    const found = this.fs.lookup(place, this.caller);
    if (found) return this.reply.entry(found);
    if (this.fs.isVolatile(place.parent)) return this.addon.replyStatus(errno.ENOENT);
    this.reply.missingEntry();
  }

  private open(node: NodeId, flags: number): void {
    const { handle, keepCache } = this.fs.open(node, flags, this.caller);
    // A flush writes back a file's mapped pages, which daemon/mapped-pages.ts relies on.
    const needsNoFlush =
      !(flags & (constants.O_WRONLY | constants.O_RDWR)) && !this.fs.files.isMappable(node);
    const isUncached = (flags & constants.O_TRUNC) !== 0 && this.uncached.open(node, handle, flags);
    const how =
      (keepCache ? OpenFlag.keepCache : 0) |
      (needsNoFlush ? OpenFlag.noFlush : 0) |
      (isUncached ? OpenFlag.direct : 0);
    if (!this.addon.replyOpen(handle, how)) this.release(handle);
  }

  private create(parent: NodeId, name: Binary, how: { flags: number; mode: number; umask: number }): void {
    const temporary = name === '/';
    const created = this.fs.create({ parent, name: temporary ? '' : name }, how, this.caller);
    // The kernel itself decrements the link count of an O_TMPFILE, so report 1.
    this.reply.layOut(temporary ? { ...created, links: 1, volatile: true } : created);
    const isUncached = this.uncached.open(created.node, created.handle, how.flags);
    if (this.addon.replyCreate(created.handle, OpenFlag.keepCache | (isUncached ? OpenFlag.direct : 0)))
      return;
    this.release(created.handle);
    this.fs.forget(created.node, 1);
  }

  private release(handle: HandleId): void {
    this.uncached.release(handle);
    this.fs.files.release(handle);
  }

  private write(node: NodeId, { handle, offset }: Position, length: number): void {
    const { fs } = this;
    const data = this.input.subarray(this.arg(3), this.arg(3) + length);
    const flags = this.arg(4);
    const isWriteBack = this.arg(5) !== 0;
    const pid = isWriteBack ? 0 : this.integer(Slot.pid);
    const append = !isWriteBack && (flags & constants.O_APPEND) !== 0;
    fs.files.write({
      handle,
      offset,
      data,
      pid,
      append,
      clearsSetid: this.arg(6) === 0 ? undefined : this.caller,
    });
    let wait = fs.pressure();
    if (this.uncached.has(handle)) {
      // The kernel sends no fsync after an uncached write.
      if (flags & constants.O_DSYNC) wait = fs.sync(handle);
      if (this.uncached.mayBeStale(node, offset))
        wait = Promise.all([wait, this.notifier.invalidateRange(node, offset, length)]).then(() => {});
    }
    this.reply.after(wait, node, () => this.addon.replyWritten(length));
    if (!wait) fs.files.workAhead(handle);
  }

  /**
   * Implements SEEK_DATA and SEEK_HOLE. The kernel does not write back dirty mapped pages before it asks, so
   * a file that may be mapped is invalidated first, which forces the write-back.
   */
  private seek(node: NodeId, from: Position, wanted: 'data' | 'hole'): void {
    const { fs, addon } = this;
    const writtenBack = fs.files.isMappable(node) ? fs.kernel.invalidate([node]) : undefined;
    this.reply.after(writtenBack, node, () => addon.replyOffset(fs.files.seek(from, wanted)));
  }

  private readDirectory(
    node: NodeId,
    { after, room, plus }: { after: number; room: number; plus: boolean },
  ): void {
    const { fs, addon, numbers } = this;
    let count = 0;
    try {
      for (const entry of fs.entries(node, after, this.caller)) {
        // One damaged inode must not fail the whole listing. It is listed by name only, and fails when it is looked up.
        const found = plus && entry.plain && unlessFailed(() => fs.lookupEntry(node, entry, this.caller));
        if (found) {
          this.reply.layOut(found);
        } else {
          numbers[Slot.outNode] = 0;
          [numbers[Slot.outSpace], numbers[Slot.outInode]] = inoPartsOf(entry);
          numbers[Slot.outMode] = entry.type;
        }
        if (!addon.addEntry(entry.name, entry.position, room, plus)) {
          if (found) fs.forget(found.node, 1);
          break;
        }
        count++;
      }
    } catch (error) {
      // Return the entries that were read. The next request starts at the fault and reports it.
      if (count === 0) throw error;
    }
    addon.replyEntries();
  }
}
