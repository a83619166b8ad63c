import { constants } from 'node:fs';
import { ReadAhead } from '../blocks/read-ahead.js';
import type { Binary } from '../encoding/bytes.js';
import { type List, rankOf } from '../flexlist/node.js';
import type { Inode } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import type { Author } from '../format/version.js';
import { DamageError } from '../util/errors.js';
import { NOBODY, sameAuthor } from '../volume/authorship.js';
import type { Authors } from './authors.js';
import { Refusal } from './errno.js';
import { isInPlace } from './in-place.js';
import type { KernelView } from './kernel-view.js';
import { LiveInode } from './live-inode.js';
import type { LiveTree } from './live-tree.js';
import { clearCapabilities, clearSetid, setidBitsOf } from './privileges.js';
import { recentFactsOf } from './processes.js';
import { hasWritesOfOther, type Saves, VERSION_BYTES } from './saves.js';
import { isMidTransaction } from './sqlite-locks.js';
import { type Caller, type FileSystemEvents, type HandleId, MAX_FILE_SIZE, type NodeId } from './types.js';

const FALLOC_KEEP_SIZE = 0x01;
const FALLOC_PUNCH_HOLE = 0x02;
const FALLOC_ZERO_RANGE = 0x10;

/** The limit on the total weight. Copies share blocks, so without it the weight could outgrow the integers that a double holds. */
const MAX_TOTAL_WEIGHT = 2 ** 51;

interface Handle {
  readonly node: NodeId;
  readonly inode: Inode;
  /** For a file under `.versions`, the version that it belongs to. */
  version: VersionNumber | undefined;
  readonly flags: number;
  readonly openedAt: number;
  /**
   * Who opened the file for writing. Writes of mapped pages are credited to this author, because the kernel
   * does not say which process made them.
   */
  readonly opener: Author | undefined;
  /**
   * The processes that have changed the file through this handle since it was saved; 0 for an unknown one.
   */
  writers: number[];
  /** True if the open created or truncated the file, so release saves it even if nothing was written. */
  touched: boolean;
  /**
   * True if a rollback or the like may have changed the file, so the kernel's cached size may be wrong. An
   * append then goes to the true end of the file, and not to the offset that the kernel gives.
   */
  rewound: boolean;
  readAhead?: ReadAhead;
  /** True if a purge has taken the file out of its version. */
  isPurged?: boolean;
  /** The hash of the content that a read could not get from the remote. */
  lacked?: Binary;
}

export interface Write {
  readonly handle: HandleId;
  readonly offset: number;
  readonly data: Uint8Array;
  readonly pid: number;
  /**
   * True if the descriptor has O_APPEND and the write is not of a mapped page. If undefined, the flags of the
   * open decide.
   */
  readonly append?: boolean;
  /** The writer, if it may not keep the file's setuid and setgid bits. */
  readonly clearsSetid?: Caller;
}

export interface Position {
  readonly handle: HandleId;
  readonly offset: number;
}

function processOf(thread: number): number {
  return recentFactsOf(thread)?.processId ?? 0;
}

export function checkSize(size: number): void {
  if (size > MAX_FILE_SIZE) throw new Refusal('EFBIG');
}

/** Reading and writing through handles, and the rules for when closing one makes a version. */
export class OpenFiles {
  private readonly handles = new Map<HandleId, Handle>();
  /** For each file that is open for reading and writing, and so may be mapped: how many such handles it has. */
  private readonly mappable = new Map<NodeId, number>();
  private nextHandle = 1;
  private lastInPlaceWriter = NOBODY;

  constructor(
    private readonly tree: LiveTree,
    private readonly saves: Saves,
    private readonly authors: Authors,
    private readonly kernel: KernelView,
    private readonly events: FileSystemEvents,
  ) {}

  get nodes(): NodeId[] {
    return [...new Set([...this.handles.values()].map(({ node }) => node))];
  }

  get versions(): VersionNumber[] {
    return [...this.handles.values()].flatMap(({ version }) => version ?? []);
  }

  get writtenNodes(): NodeId[] {
    const written = [...this.handles.values()].filter(
      ({ flags }) => flags & (constants.O_WRONLY | constants.O_RDWR),
    );
    return [...new Set(written.map(({ node }) => node))];
  }

  /** The contents of the open files of old versions. */
  get oldLists(): List[] {
    return [...this.handles.values()].flatMap(({ version, inode, isPurged }) =>
      version === undefined || isPurged ? [] : [inode.content],
    );
  }

  get mappableNodes(): NodeId[] {
    return [...this.mappable.keys()];
  }

  isMappable(node: NodeId): boolean {
    return this.mappable.has(node);
  }

  /** The files that were opened before `time` and that the kernel has written mapped pages to. */
  mappedSince(time: number): Set<NodeId> {
    const old = [...this.handles.values()].filter(
      ({ openedAt, writers }) => openedAt < time && writers.includes(0),
    );
    return new Set(old.map(({ node }) => node));
  }

  add(
    file: { node: NodeId; inode: Inode; version?: VersionNumber; opener?: Author },
    flags: number,
    touched = false,
  ): HandleId {
    const { node, inode, version, opener } = file;
    this.handles.set(this.nextHandle, {
      node,
      inode,
      version,
      flags,
      openedAt: performance.now(),
      opener,
      writers: [],
      touched,
      rewound: false,
    });
    if (inode instanceof LiveInode) {
      inode.opens++;
      this.tree.hold(inode);
      this.saves.inPlace.add(inode, this.nextHandle, flags, opener);
    }
    if (flags & constants.O_RDWR) {
      this.countMappable(node, 1);
      this.events.mappable();
    }
    return this.nextHandle++;
  }

  /** Makes reads fail for the open files of old versions that a purge has removed, since their blocks are about to go. */
  revokePurged(): void {
    const { versions } = this.tree.volume;
    for (const handle of this.handles.values()) {
      const { version, inode } = handle;
      const old = version === undefined ? undefined : versions.find(version);
      handle.isPurged ||= version !== undefined && !(old && versions.treeOf(old).find(inode.number));
    }
  }

  /** Call after a merge has given versions these new numbers. */
  renumberVersions(numbers: ReadonlyMap<VersionNumber, VersionNumber>): void {
    for (const handle of this.handles.values())
      handle.version = numbers.get(handle.version ?? -1) ?? handle.version;
  }

  stopReadingAhead(): void {
    for (const handle of this.handles.values()) handle.readAhead = undefined;
  }

  /** Reads a range of a file. The returned buffers are valid only until the next read. */
  read({ handle, offset }: Position, length: number): Uint8Array[] {
    const file = this.readable(handle);
    const { files } = this.tree.volume;
    const writer = file.inode instanceof LiveInode ? file.inode.unsaved?.writer : undefined;
    const list = writer ? writer.list : file.inode.content;
    // A pull has replaced the file since a read failed. The reader must not get half old and half new content.
    if (file.lacked && file.lacked !== list?.hash && !writer) throw new Refusal('ESTALE');
    file.lacked = undefined;
    try {
      (file.readAhead ??= new ReadAhead(files)).advance(list, offset, offset + length);
      return writer ? writer.read(offset, offset + length) : files.read(list, offset, offset + length);
    } catch (error) {
      if (error instanceof DamageError && this.tree.volume.onDemand && file.version === undefined)
        file.lacked = list?.hash;
      throw error;
    }
  }

  write({ handle: id, offset, data, pid, append, clearsSetid }: Write): void {
    const handle = this.get(id);
    const inode = this.writable(handle);
    const misplaced =
      handle.rewound && offset !== inode.size && (append ?? (handle.flags & constants.O_APPEND) !== 0);
    if (misplaced) offset = inode.size;
    checkSize(offset + data.length);
    handle.lacked = undefined;
    this.saves.write(inode, this.beginChange(handle, pid), offset, data);
    this.noteWriter(handle, pid);
    if (pid !== 0 || clearsSetid) this.clearPrivileges(inode, clearsSetid);
    if (misplaced) void this.kernel.invalidate([handle.node]);
  }

  /** Prepares for the next write. Call it after replying to a write, while the program is busy. */
  workAhead(id: HandleId): void {
    this.saves.workAhead(this.writable(this.get(id)));
  }

  truncate(id: HandleId, size: number, pid: number): void {
    const handle = this.get(id);
    this.saves.edit(this.writable(handle), this.beginChange(handle, pid)).resize(size);
    this.noteWriter(handle, pid);
  }

  /**
   * Implements fallocate. A copy-on-write store cannot reserve space, so a plain allocation only checks for
   * room and extends the file.
   */
  allocate(
    { handle: id, offset }: Position,
    length: number,
    { mode, caller }: { mode: number; caller: Caller },
  ): void {
    const { pid, uid } = caller;
    const handle = this.get(id);
    const inode = this.writable(handle);
    if (mode & ~(FALLOC_KEEP_SIZE | FALLOC_PUNCH_HOLE | FALLOC_ZERO_RANGE)) throw new Refusal('EOPNOTSUPP');
    const end = offset + length;
    checkSize(end);
    const clears = (mode & (FALLOC_PUNCH_HOLE | FALLOC_ZERO_RANGE)) !== 0;
    const size = mode & FALLOC_KEEP_SIZE ? inode.size : Math.max(inode.size, end);
    if (!clears && end - inode.size > this.tree.volume.space.available) throw new Refusal('ENOSPC');
    if (!clears && size === inode.size && (uid === 0 || !setidBitsOf(inode))) return;
    const writer = this.saves.edit(inode, this.beginChange(handle, pid));
    this.noteWriter(handle, pid);
    this.clearPrivileges(inode, uid === 0 ? undefined : caller);
    if (clears) writer.punch(offset, end);
    writer.resize(size);
  }

  /** Implements copy_file_range by sharing the source's blocks and nodes. Returns the bytes copied. */
  copy({ from, to, length }: { from: Position; to: Position; length: number }, caller: Caller): number {
    const { pid, uid } = caller;
    const { volume } = this.tree;
    const handle = this.get(to.handle);
    const inode = this.writable(handle);
    const source = this.listOf(from.handle);
    const count = Math.min(length, rankOf(source) - from.offset);
    if (count <= 0) return 0;
    checkSize(to.offset + count);
    if (volume.head.layer2.weight + volume.tip.tree.weight > MAX_TOTAL_WEIGHT) throw new Refusal('ENOSPC');
    this.saves.claim(VERSION_BYTES);
    const part = volume.files.extract(source, from.offset, from.offset + count);
    this.saves.edit(inode, this.beginChange(handle, pid)).paste(to.offset, part);
    this.noteWriter(handle, pid);
    this.clearPrivileges(inode, uid === 0 ? undefined : caller);
    return count;
  }

  seek({ handle, offset }: Position, wanted: 'data' | 'hole'): number {
    const list = this.listOf(handle);
    const found = this.tree.volume.files.seek(list, offset, wanted);
    if (offset < 0 || offset >= rankOf(list) || (wanted === 'data' && found === rankOf(list))) {
      throw new Refusal('ENXIO');
    }
    return found;
  }

  /**
   * Handles the close of one descriptor. Only a close by a process that wrote makes a version, because a
   * child that merely inherited the descriptor may close it in the middle of its parent's save. `release`
   * saves whatever is left.
   */
  flush(id: HandleId, pid: number): void {
    const handle = this.get(id);
    const { writers, inode } = handle;
    if (writers.length === 0 || inode.places.length === 0) return;
    const closer = processOf(pid);
    // A process that we cannot identify may be such a child, so its close must not save half of a SQLite transaction.
    const mayBeDatabase = (handle.flags & constants.O_RDWR) !== 0;
    if (closer === 0 && mayBeDatabase && isMidTransaction(this.tree, inode as LiveInode)) return;
    if (closer === 0 || writers.includes(closer) || writers.includes(0)) this.save(handle);
  }

  /** Implements fsync: saves the file, no matter which process wrote to it. */
  sync(id: HandleId): void {
    const handle = this.get(id);
    if (handle.inode instanceof LiveInode) this.save(handle);
  }

  release(id: HandleId): void {
    const handle = this.get(id);
    const { inode } = handle;
    this.handles.delete(id);
    if (handle.flags & constants.O_RDWR) this.countMappable(handle.node, -1);
    if (!(inode instanceof LiveInode)) return;
    inode.opens--;
    try {
      if (inode.places.length === 0) {
        if (inode.opens === 0) this.saves.drop(inode);
      } else if (inode.unsaved && (inode.opens === 0 || handle.touched || handle.writers.length > 0)) {
        this.saves.save(inode);
      }
    } finally {
      this.saves.inPlace.remove(inode, id);
      this.tree.release(inode.number);
    }
  }

  noteRewound(only?: HandleId): void {
    for (const handle of only ? [this.get(only)] : this.handles.values()) handle.rewound = true;
  }

  private countMappable(node: NodeId, change: 1 | -1): void {
    const count = (this.mappable.get(node) ?? 0) + change;
    if (count > 0) this.mappable.set(node, count);
    else this.mappable.delete(node);
  }

  private save(handle: Handle): void {
    this.saves.save(handle.inode as LiveInode);
    handle.writers = [];
    handle.touched = false;
  }

  /**
   * Returns the author of a change through a handle. When two authors take turns at a database, one's writes are saved before the
   * other writes to any of its files. Each version then has one author, and still shows the database at one instant.
   */
  private beginChange({ opener, flags }: Handle, thread: number): Author | undefined {
    const author = this.authors.of(thread) ?? opener;
    if (!author || !isInPlace(flags) || sameAuthor(author, this.lastInPlaceWriter)) return author;
    for (const { inode, opener: other } of this.handles.values()) {
      const isShared = inode instanceof LiveInode && other && sameAuthor(other, author);
      if (isShared && hasWritesOfOther(inode, author) && !isMidTransaction(this.tree, inode))
        this.saves.handOver(inode, author);
    }
    return (this.lastInPlaceWriter = author);
  }

  private clearPrivileges(inode: LiveInode, unprivileged: Caller | undefined): void {
    clearCapabilities(inode);
    if (unprivileged) clearSetid(inode, unprivileged);
  }

  private noteWriter(handle: Handle, thread: number): void {
    const writer = processOf(thread);
    if (!handle.writers.includes(writer)) handle.writers.push(writer);
  }

  private listOf(id: HandleId): List {
    const { inode } = this.readable(id);
    return inode instanceof LiveInode && inode.unsaved ? inode.unsaved.writer.current() : inode.content;
  }

  private readable(id: HandleId): Handle {
    const handle = this.get(id);
    if (handle.isPurged) throw new Refusal('ESTALE');
    return handle;
  }

  private writable({ inode }: Handle): LiveInode {
    if (!(inode instanceof LiveInode)) throw new Refusal('EROFS');
    return inode;
  }

  private get(id: HandleId): Handle {
    const handle = this.handles.get(id);
    if (!handle) throw new Refusal('EBADF');
    return handle;
  }
}
