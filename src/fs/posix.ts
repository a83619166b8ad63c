import { constants } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';
import { rankOf } from '../flexlist/node.js';
import { isAclName, xattrsForMode } from '../format/acl.js';
import { FileType, type Inode, isDirectory, isFile, type Place, type Xattr } from '../format/inode.js';
import type { WritableVolume } from '../volume/interfaces.js';
import { userOf } from '../volume/origin.js';
import type { Saver } from '../volume/pipeline/saver.js';
import { type Rights, rightsWithAcl } from './acls.js';
import { liveAttributes } from './attributes.js';
import { Authors } from './authors.js';
import { Refusal } from './errno.js';
import { isInPlace } from './in-place.js';
import { KernelView } from './kernel-view.js';
import type { LiveInode } from './live-inode.js';
import { LiveNodes } from './live-nodes.js';
import { LiveTree } from './live-tree.js';
import { checkName, Namespace, type NewNode } from './namespace.js';
import { Permission } from './old-access.js';
import { checkSize, OpenFiles } from './open-files.js';
import { Prefetcher } from './prefetcher.js';
import { clearCapabilities, clearSetid } from './privileges.js';
import { Saves, VERSION_BYTES } from './saves.js';
import {
  type AttributeChanges,
  type Attributes,
  type Caller,
  type DirectoryEntry,
  type FileSystemEvents,
  type HandleId,
  isLive,
  type KernelCache,
  type NodeId,
  type Nodes,
  type Opened,
  type Usage,
  VERSIONS_NAME,
} from './types.js';
import { VersionsFolder } from './versions-folder.js';
import { withoutXattr, withXattr } from './xattrs.js';
import { INODES_PER_WRITER } from '../format/writers.js';

export interface FileSystemOptions {
  readonly versionsName?: Binary;
  readonly showVersions?: boolean;
  readonly readOnly?: boolean;
  readonly allowOther?: boolean;
  readonly kernelCache?: KernelCache;
}

/**
 * Implements the POSIX file operations on a volume, for any driver. Files are addressed by node id and
 * handle. Calls are synchronous and throw on failure.
 */
export abstract class Posix {
  readonly kernel: KernelView;
  readonly authors = new Authors();
  readonly tree: LiveTree;
  readonly saves: Saves;
  readonly files: OpenFiles;
  readonly versionsName: Binary;
  readonly versionsFolder: VersionsFolder;
  /** Present if the store fetches missing rows from a remote. */
  readonly prefetcher: Prefetcher | undefined;
  private readonly namespace: Namespace;
  private readonly liveNodes: LiveNodes;

  constructor(
    protected readonly volume: WritableVolume,
    readonly saver: Saver,
    protected readonly events: FileSystemEvents,
    private readonly options: FileSystemOptions = {},
  ) {
    this.versionsName = options.versionsName ?? VERSIONS_NAME;
    this.kernel = new KernelView(options.kernelCache);
    this.tree = new LiveTree(
      volume,
      saver,
      {
        soleUser: options.allowOther ? undefined : userOf(),
        isKnownToKernel: (number) => this.kernel.knows(number),
        beforeCommit: (changed, actors) => this.saves.publishCompanions(changed, actors),
      },
      events,
    );
    this.saves = new Saves(this.tree, events);
    this.files = new OpenFiles(this.tree, this.saves, this.authors, this.kernel, events);
    this.prefetcher = volume.onDemand && new Prefetcher(volume, volume.onDemand);
    this.versionsFolder = new VersionsFolder(
      this.tree,
      () => this.commitChanges(),
      this.prefetcher,
      options.allowOther,
    );
    this.namespace = new Namespace(this.tree);
    const versions = { folder: this.versionsFolder, name: this.versionsName, isListed: options.showVersions };
    this.liveNodes = new LiveNodes(this.tree, this.namespace, this.prefetcher, versions);
  }

  /** Makes a version of the pending changes, so that `.versions` shows them. */
  abstract commitChanges(): void;

  get isReadOnly(): boolean {
    return this.options.readOnly ?? false;
  }

  /** The generation number, which together with the node id makes a file handle for NFS and open_by_handle_at. */
  generationOf(node: NodeId): number {
    return this.nodesOf(node).generationOf(node);
  }

  /** Throws EACCES if the node is an old one that the caller may not read any more. */
  checkReadable(node: NodeId, caller: Caller): void {
    if (!isLive(node)) this.versionsFolder.guard(node, caller, Permission.read);
  }

  /**
   * Looks up a name. The node that is returned stays valid until the driver calls `forget` for it, as do
   * those from `make`, `link` and `create`.
   */
  lookup(place: Place, caller: Caller): Attributes | undefined {
    checkName(place.name);
    const found = this.nodesOf(place.parent).lookup(place, caller);
    return found && this.kernel.handOut(found);
  }

  /** As `lookup`, for a plain entry that a listing has just given. */
  lookupEntry(parent: NodeId, entry: DirectoryEntry, caller: Caller): Attributes | undefined {
    const found = this.nodesOf(parent).lookupEntry(parent, entry, caller);
    return found && this.kernel.handOut(found);
  }

  /** True if the directory's entries can change without the kernel's knowledge, so it must not cache them. */
  isVolatile(node: NodeId): boolean {
    return !isLive(node) && this.versionsFolder.isVolatile(node);
  }

  forget(node: NodeId, count: number): void {
    if (this.kernel.forget(node, count)) this.nodesOf(node).forget(node);
  }

  inode(node: NodeId): Inode {
    return this.nodesOf(node).inode(node);
  }

  attributes(node: NodeId): Attributes {
    return this.nodesOf(node).attributes(node);
  }

  setAttributes(
    node: NodeId,
    changes: AttributeChanges,
    via: { pid: number; handle?: HandleId },
  ): Attributes {
    const inode = this.changeable(node);
    this.actAs(via.pid);
    if (changes.size !== undefined) this.truncate(inode, changes.size, via);
    if (changes.mode !== undefined) {
      inode.mode = (inode.mode & ~0o7777) | (changes.mode & 0o7777);
      inode.xattrs = xattrsForMode(inode.xattrs, inode.mode);
    }
    if (changes.clearsSetid) clearSetid(inode, changes.clearsSetid);
    inode.hasNewRights ||= (changes.mode ?? changes.uid ?? changes.gid) !== undefined;
    inode.uid = changes.uid ?? inode.uid;
    inode.gid = changes.gid ?? inode.gid;
    inode.atime = changes.atime ?? inode.atime;
    inode.mtime = changes.mtime ?? inode.mtime;
    this.saves.changeMetadata(inode, this.authors.of(via.pid));
    return liveAttributes(inode);
  }

  setXattr(node: NodeId, xattr: Xattr, flags: number, caller: Caller): void {
    const inode = this.changeable(node);
    const rights = isAclName(xattr.name)
      ? rightsWithAcl(inode, xattr, caller)
      : { mode: inode.mode, xattrs: withXattr(inode.xattrs, xattr, flags) };
    this.saves.claim(VERSION_BYTES + xattr.value.length);
    this.replaceXattrs(inode, rights, caller.pid);
  }

  removeXattr(node: NodeId, name: Binary, pid = 0): void {
    const inode = this.changeable(node);
    this.replaceXattrs(inode, { mode: inode.mode, xattrs: withoutXattr(inode.xattrs, name) }, pid);
  }

  make(place: Place, node: NewNode, caller: Caller): Attributes {
    this.growable(place.parent);
    this.tree.actAs(this.authors.of(caller.pid), isDirectory(node) ? 'mkdir' : undefined);
    return this.kernel.handOut(liveAttributes(this.namespace.create(place, node, caller)));
  }

  /** Creates and opens a file. Without a name it is an O_TMPFILE. */
  create(
    place: Place,
    { mode, flags, umask }: { mode: number; flags: number; umask?: number },
    caller: Caller,
  ): Attributes & Opened {
    const parent = this.growable(place.parent);
    const node = { mode: FileType.file | (mode & 0o7777), umask, withheld: true };
    const inode = place.name
      ? this.namespace.create(place, node, caller)
      : this.namespace.make(parent, node, caller);
    const opener = this.authors.of(caller.pid);
    this.saves.edit(inode, opener);
    const handle = this.files.add({ node: inode.number, inode, opener }, flags, true);
    const attributes = this.kernel.handOut(liveAttributes(inode));
    return Object.assign(attributes, { handle, keepCache: this.kernel.keepsCache(inode.number) });
  }

  link(node: NodeId, place: Place, pid = 0): Attributes {
    this.growable(place.parent);
    if (!isLive(node)) throw new Refusal('EXDEV');
    this.actAs(pid);
    const inode = this.tree.get(node);
    this.namespace.link(place, inode);
    return this.kernel.handOut(liveAttributes(inode));
  }

  remove(place: Place, directory: boolean, pid = 0): void {
    this.changeable(place.parent);
    this.refuseVersionsName(place);
    this.actAs(pid);
    this.namespace.remove(place, directory);
    this.saves.inPlace.noteRemoval(place);
  }

  rename(from: Place, to: Place, { flags, caller }: { flags: number; caller: Caller }): void {
    this.changeable(from.parent);
    this.changeable(to.parent);
    this.refuseVersionsName(from);
    // A rename over a file saves the moved one, which must not credit the mover with another author's writes.
    const moving = this.saves.count > 0 && this.namespace.find(to) && this.namespace.find(from);
    if (moving) this.saves.handOver(moving, this.authors.of(caller.pid));
    this.actAs(caller.pid);
    const saved = this.namespace.rename(from, to, flags, caller);
    if (saved.length === 0) return;
    try {
      this.saveRenamed(saved);
    } catch (error) {
      // The rename has happened, but the kernel is about to get an error and assume that it has not.
      void this.kernel.invalidate([], [from, to]);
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
    this.checkReadable(node, caller);
    const old = isLive(node) ? undefined : this.versionsFolder.originOf(node);
    const opener = flags & constants.O_RDWR || isInPlace(flags) ? this.authors.of(caller.pid) : undefined;
    const inode = this.inode(node);
    const handle = this.files.add({ node, inode, version: old?.version, opener }, flags, truncates);
    if (!(flags & constants.O_WRONLY)) this.prefetcher?.open(inode, old?.tree);
    const keepCache = this.kernel.keepsCache(node);
    if (!keepCache) this.files.noteRewound(handle);
    return { handle, keepCache };
  }

  /** Implements fsync: of a file, or of a directory if there is no handle. */
  sync(handle?: HandleId): Promise<void> {
    if (handle === undefined) this.tree.commit('change');
    else this.files.sync(handle);
    return this.saver.sync();
  }

  /** The entries after a position. The directory must not change while they are being read. */
  entries(node: NodeId, after: number, caller: Caller): Generator<DirectoryEntry> {
    return this.nodesOf(node).entries(node, after, caller);
  }

  usage(): Usage {
    const { space, head, tip, ignoredTree } = this.volume;
    const freeBytes = space.available;
    const freeFiles = Math.min(INODES_PER_WRITER - head.nextInode, Math.floor(freeBytes / VERSION_BYTES));
    return {
      totalBytes: space.usedBytes + freeBytes,
      freeBytes,
      files: tip.tree.rank + rankOf(ignoredTree) + freeFiles,
      freeFiles,
    };
  }

  protected nodesOf(node: NodeId): Nodes {
    return isLive(node) ? this.liveNodes : this.versionsFolder;
  }

  private actAs(thread: number): void {
    this.tree.actAs(this.authors.of(thread));
  }

  /** The live inode of a node. Throws EROFS if the node may not be changed. */
  private changeable(node: NodeId): LiveInode {
    if (!isLive(node) || this.isReadOnly) throw new Refusal('EROFS');
    return this.tree.get(node);
  }

  /** As `changeable`, for a directory that gains a name. Throws if the store has no room for a version. */
  private growable(node: NodeId): LiveInode {
    const directory = this.changeable(node);
    this.saves.claim(VERSION_BYTES);
    return directory;
  }

  private refuseVersionsName(place: Place): void {
    if (place.name === this.versionsName && !this.namespace.find(place)) throw new Refusal('EROFS');
  }

  private replaceXattrs(inode: LiveInode, { mode, xattrs }: Rights, pid: number): void {
    this.actAs(pid);
    inode.mode = mode;
    inode.xattrs = xattrs;
    inode.hasNewRights = true;
    this.saves.changeMetadata(inode, this.authors.of(pid));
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

  /** Implements O_TRUNC. In this case the kernel leaves it to us to clear the setuid and setgid bits. */
  private truncateOnOpen(inode: LiveInode, caller: Caller): void {
    this.saves.edit(inode, this.authors.of(caller.pid)).resize(0);
    clearCapabilities(inode);
    if (caller.uid !== 0) clearSetid(inode, caller);
  }
}
