import { constants } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';
import { messageOf } from '../errors.js';
import {
  FileType,
  ROOT,
  isDirectory,
  isFile,
  now,
  type Inode,
  type Place,
  type Xattr,
} from '../format/inode.js';
import type { Version } from '../format/version.js';
import type { Draft, Volume } from '../volume/volume.js';
import { attributesOf } from './attributes.js';
import { Authors } from './authors.js';
import { Refusal, errnoOf, isRefusal } from './errno.js';
import { KernelView } from './kernel-view.js';
import { dots, storedEntries } from './listing.js';
import type { LiveInode } from './live-inode.js';
import { LiveTree } from './live-tree.js';
import { Lookahead } from './lookahead.js';
import { Namespace, checkName, type NewNode } from './namespace.js';
import { OpenFiles, checkSize } from './open-files.js';
import { Past } from './past.js';
import { Saves, VERSION_BYTES } from './saves.js';
import {
  FIRST_PAST_NODE,
  VERSIONS_NAME,
  type AttributeChanges,
  type Attributes,
  type Caller,
  type DirectoryEntry,
  type HandleId,
  type NodeId,
  type Opened,
  type Usage,
} from './types.js';
import { withXattr, withoutXattr } from './xattrs.js';

const VERSIONS_POSITION = 3;
const SETUID = 0o4000;
const SETGID_AND_RUNNABLE = 0o2010;

export interface FileSystemOptions {
  readonly versionsName?: Binary;
  readonly showVersions?: boolean;
  readonly readOnly?: boolean;
  /** Told of each fault. `where` names the file, in bytes. */
  readonly report?: (message: string, where?: Binary) => void;
}

/** POSIX over a volume, by node and handle, for any driver. Calls are synchronous and throw on failure. */
export class FileSystem {
  readonly kernel = new KernelView();
  readonly authors = new Authors();
  readonly tree: LiveTree;
  readonly saves: Saves;
  readonly files: OpenFiles;
  readonly past: Past;
  /** Set if the store has to fetch what it lacks. */
  readonly lookahead: Lookahead | undefined;
  private readonly namespace: Namespace;
  private readonly versionsName: Binary;

  constructor(
    readonly volume: Volume,
    private readonly options: FileSystemOptions = {},
  ) {
    this.versionsName = options.versionsName ?? VERSIONS_NAME;
    this.tree = new LiveTree(volume, (number) => this.kernel.knows(number));
    this.saves = new Saves(this.tree);
    this.files = new OpenFiles(this.tree, this.saves, this.authors);
    this.files.onStale = (node) => void this.kernel.cache?.invalidate([node], []);
    this.past = new Past(this.tree, () => this.settle());
    this.lookahead = volume.store.beyond && new Lookahead(volume, volume.store.beyond);
    this.namespace = new Namespace(this.tree);
  }

  get isReadOnly(): boolean {
    return this.options.readOnly ?? false;
  }

  /** Makes a version of the changes that have gathered. If that fails, reading must still go on. */
  settle(): void {
    const commit = () => this.tree.commit('change');
    try {
      if (this.lookahead) this.lookahead.beyond.during('wait', commit);
      else commit();
    } catch (error) {
      this.options.report?.(`cannot make a version: ${messageOf(error)}`);
    }
  }

  /** Commits all that is unsaved, files in the middle of being written too. */
  saveAll(): void {
    this.saves.autosave();
    this.saves.publishUnlinked();
    this.tree.commit('change');
  }

  /** Runs something that gives the volume another tip, and has the mount follow. */
  async replaceTree<Result>(change: () => Result): Promise<Result> {
    this.saveAll();
    return this.behindKernel(change);
  }

  /** Makes a version of a tree that was edited apart from the live one, and has the mount follow. */
  commitBehindKernel(draft: Draft): Promise<Version | undefined> {
    return this.behindKernel(() => this.volume.commit(draft));
  }

  /** The errno for a request that threw. A fault is reported with the file and version that it hit. */
  failure(error: unknown, node: NodeId): number {
    if (!isRefusal(error))
      this.options.report?.(
        messageOf(error),
        this.lookahead
          ? this.lookahead.beyond.during('throw', () => this.describe(node))
          : this.describe(node),
      );
    return errnoOf(error);
  }

  /** Each result, like those of `make`, `link` and `create`, stays valid until it is forgotten. */
  lookup(place: Place, caller: Caller): Attributes | undefined {
    checkName(place.name);
    let found: Attributes | undefined;
    if (place.parent >= FIRST_PAST_NODE) {
      found = this.past.lookup(place.parent, place.name, caller);
    } else {
      this.lookahead?.enter(this.tree.get(place.parent));
      const inode = this.namespace.find(place);
      if (inode) found = this.liveAttributes(inode);
      else if (place.name === this.versionsName) found = this.past.listOf(place.parent);
    }
    return found && this.kernel.handOut(found);
  }

  /** As `lookup`, for a plain entry that a listing has just given. */
  lookupEntry(parent: NodeId, entry: DirectoryEntry, caller: Caller): Attributes | undefined {
    if (parent >= FIRST_PAST_NODE) return this.lookup({ parent, name: entry.name }, caller);
    return this.kernel.handOut(this.liveAttributes(this.tree.get(entry.inode)));
  }

  /** True if the directory's entries change with no request that the kernel sees. */
  isVolatile(node: NodeId): boolean {
    return node >= FIRST_PAST_NODE && this.past.isList(node);
  }

  forget(node: NodeId, count: number): void {
    if (!this.kernel.forget(node, count)) return;
    if (node >= FIRST_PAST_NODE) this.past.forget(node);
    else this.tree.loosen(node);
  }

  inode(node: NodeId): Inode {
    return node >= FIRST_PAST_NODE ? this.past.inode(node) : this.tree.get(node);
  }

  attributes(node: NodeId): Attributes {
    return node >= FIRST_PAST_NODE ? this.past.attributes(node) : this.liveAttributes(this.tree.get(node));
  }

  setAttributes(
    node: NodeId,
    changes: AttributeChanges,
    via: { pid: number; handle?: HandleId },
  ): Attributes {
    const inode = this.changeable(node);
    this.actAs(via.pid);
    if (changes.size !== undefined) this.truncate(inode, changes.size, via);
    if (changes.mode !== undefined) inode.mode = (inode.mode & ~0o7777) | (changes.mode & 0o7777);
    inode.uid = changes.uid ?? inode.uid;
    inode.gid = changes.gid ?? inode.gid;
    inode.atime = changes.atime ?? inode.atime;
    inode.mtime = changes.mtime ?? inode.mtime;
    inode.ctime = now();
    this.tree.change(inode);
    return this.liveAttributes(inode);
  }

  setXattr(node: NodeId, xattr: Xattr, flags: number, pid = 0): void {
    const inode = this.changeable(node);
    const xattrs = withXattr(inode.xattrs, xattr, flags);
    this.saves.claim(VERSION_BYTES + xattr.value.length);
    this.replaceXattrs(inode, xattrs, pid);
  }

  removeXattr(node: NodeId, name: Binary, pid = 0): void {
    const inode = this.changeable(node);
    this.replaceXattrs(inode, withoutXattr(inode.xattrs, name), pid);
  }

  make(place: Place, node: NewNode, caller: Caller): Attributes {
    this.growable(place.parent);
    this.tree.actAs(this.authors.of(caller.pid), isDirectory(node) ? 'mkdir' : undefined);
    return this.kernel.handOut(this.liveAttributes(this.namespace.create(place, node, caller)));
  }

  /** Creates and opens a file. Without a name it is an O_TMPFILE. */
  create(
    place: Place,
    { mode, flags }: { mode: number; flags: number },
    caller: Caller,
  ): Attributes & Opened {
    const parent = this.growable(place.parent);
    const node = { mode: FileType.file | (mode & 0o7777), withheld: true };
    const inode = place.name
      ? this.namespace.create(place, node, caller)
      : this.namespace.make(parent, node, caller);
    const opener = this.authors.of(caller.pid);
    this.saves.edit(inode, opener);
    const handle = this.files.add({ node: inode.number, inode, opener }, flags, true);
    const attributes = this.kernel.handOut(this.liveAttributes(inode));
    return Object.assign(attributes, { handle, keepCache: this.kernel.keepsCache(inode.number) });
  }

  link(node: NodeId, place: Place, pid = 0): Attributes {
    this.growable(place.parent);
    if (node >= FIRST_PAST_NODE) throw new Refusal('EXDEV');
    this.actAs(pid);
    const inode = this.tree.get(node);
    this.namespace.link(place, inode);
    return this.kernel.handOut(this.liveAttributes(inode));
  }

  remove(place: Place, directory: boolean, pid = 0): void {
    this.changeable(place.parent);
    this.refuseVersionsName(place);
    this.actAs(pid);
    this.namespace.remove(place, directory);
  }

  rename(from: Place, to: Place, { flags, pid }: { flags: number; pid: number }): void {
    this.changeable(from.parent);
    this.changeable(to.parent);
    this.refuseVersionsName(from);
    this.actAs(pid);
    const saved = this.namespace.rename(from, to, flags);
    if (saved.length === 0) return;
    try {
      this.saveRenamed(saved);
    } catch (error) {
      // The names have moved, but the kernel is about to hear that they have not.
      void this.kernel.cache?.invalidate([], [from, to]);
      throw error;
    }
  }

  /** Renaming over a file is how editors save, so it makes a version at once. */
  saveRenamed(inodes: readonly LiveInode[]): void {
    for (const inode of inodes) this.saves.publish(inode);
    this.tree.commit('save');
  }

  open(node: NodeId, flags: number, caller: Caller): Opened {
    const truncates = (flags & constants.O_TRUNC) !== 0;
    if (truncates || flags & (constants.O_WRONLY | constants.O_RDWR)) {
      const inode = this.changeable(node);
      if (truncates) this.truncateOnOpen(inode, caller);
    }
    const version = node >= FIRST_PAST_NODE ? this.past.versionOf(node) : undefined;
    const opener = flags & constants.O_RDWR ? this.authors.of(caller.pid) : undefined;
    const handle = this.files.add({ node, inode: this.inode(node), version, opener }, flags, truncates);
    const keepCache = this.kernel.keepsCache(node);
    if (!keepCache) this.files.noteRewound(handle);
    return { handle, keepCache };
  }

  /** fsync of a file, or with no handle of a directory. */
  sync(handle?: HandleId): Promise<void> {
    if (handle === undefined) this.tree.commit('change');
    else this.files.sync(handle);
    return this.volume.store.sync();
  }

  /** What the reply to a request that wrote should wait for, if the disk has fallen behind. */
  pressure(): Promise<void> | undefined {
    return this.volume.store.pressure();
  }

  /** The entries after a position. The directory must not change while they are being read. */
  *entries(node: NodeId, after: number): Generator<DirectoryEntry> {
    if (node >= FIRST_PAST_NODE) {
      yield* this.past.entries(node, after);
      return;
    }
    const directory = this.tree.get(node);
    if (!isDirectory(directory)) throw new Refusal('ENOTDIR');
    if (directory.places.length === 0) return;
    this.lookahead?.list(directory, after);
    yield* dots({ space: 0, inode: node }, { space: 0, inode: directory.places[0].parent }, after);
    if (node === ROOT && this.options.showVersions && after < VERSIONS_POSITION) {
      const hidden = this.namespace.find({ parent: ROOT, name: this.versionsName });
      if (!hidden) yield this.past.listEntry(this.versionsName, VERSIONS_POSITION);
    }
    yield* storedEntries(this.volume.names, directory, 0, after);
  }

  usage(): Usage {
    const { store, head, tip } = this.volume;
    const freeBytes = store.space.available;
    const freeFiles = Math.min(FIRST_PAST_NODE - head.nextInode, Math.floor(freeBytes / VERSION_BYTES));
    return {
      totalBytes: store.space.usedBytes + freeBytes,
      freeBytes,
      files: tip.tree.rank + freeFiles,
      freeFiles,
    };
  }

  private async behindKernel<Result>(change: () => Result): Promise<Result> {
    const older = this.volume.tip.tree;
    try {
      const result = change();
      this.tree.reload(older);
      return result;
    } finally {
      this.files.noteRewound();
      const open = this.files.nodes.filter((node) => node < FIRST_PAST_NODE);
      await this.kernel.treeChanged(this.volume.nodes, { older, newer: this.volume.tip.tree }, open);
    }
  }

  private actAs(thread: number): void {
    this.tree.actAs(this.authors.of(thread));
  }

  private liveAttributes(inode: LiveInode): Attributes {
    return attributesOf(inode, { node: inode.number, space: 0, volatile: false }, inode.unsaved?.editor);
  }

  private changeable(node: NodeId): LiveInode {
    if (node >= FIRST_PAST_NODE || this.isReadOnly) throw new Refusal('EROFS');
    return this.tree.get(node);
  }

  private growable(node: NodeId): LiveInode {
    const directory = this.changeable(node);
    this.saves.claim(VERSION_BYTES);
    return directory;
  }

  private refuseVersionsName(place: Place): void {
    if (place.name === this.versionsName && !this.namespace.find(place)) throw new Refusal('EROFS');
  }

  private replaceXattrs(inode: LiveInode, xattrs: readonly Xattr[], pid: number): void {
    this.actAs(pid);
    inode.xattrs = xattrs;
    inode.ctime = now();
    this.tree.change(inode);
  }

  private truncate(
    inode: LiveInode,
    size: number,
    { pid, handle }: { pid: number; handle?: HandleId },
  ): void {
    if (!isFile(inode)) throw new Refusal(isDirectory(inode) ? 'EISDIR' : 'EINVAL');
    checkSize(size);
    if (handle !== undefined) return this.files.truncate(handle, size, pid);
    const beingWritten = inode.unsaved !== undefined;
    try {
      this.saves.edit(inode, this.authors.of(pid)).resize(size);
    } finally {
      if (!beingWritten) this.saves.publish(inode);
    }
  }

  /** The kernel leaves it to us to drop privileges when the truncation comes with the open. */
  private truncateOnOpen(inode: LiveInode, caller: Caller): void {
    this.saves.edit(inode, this.authors.of(caller.pid)).resize(0);
    if (caller.uid === 0) return;
    const dropped = SETUID | ((inode.mode & SETGID_AND_RUNNABLE) === SETGID_AND_RUNNABLE ? 0o2000 : 0);
    if (inode.mode & dropped) this.files.onStale(inode.number);
    inode.mode &= ~dropped;
  }

  private describe(node: NodeId): Binary {
    // The log is not encrypted.
    if (this.volume.keys) return `inode ${node}`;
    try {
      if (node >= FIRST_PAST_NODE) return this.past.describe(node);
      const path = this.tree.pathOf(this.tree.get(node));
      return `${path === undefined ? 'an unlinked file' : `/${path}`} in version ${this.volume.tip.number}`;
    } catch {
      return `inode ${node}`;
    }
  }
}
