import { constants } from 'node:fs';
import type { Binary } from '../encoding/bytes.js';
import { isDirectory, newInode, now, type Place, ROOT, type Time } from '../format/inode.js';
import { NAME_MAX } from '../format/names.js';
import { isBackupOf } from '../volume/editor-files.js';
import { inheritedRights } from './acls.js';
import { Refusal } from './errno.js';
import { LiveInode } from './live-inode.js';
import type { LiveTree } from './live-tree.js';
import { SETGID } from './privileges.js';
import { type Caller, FIRST_VERSIONS_NODE, LINK_MAX } from './types.js';

const RENAME_NOREPLACE = 1;
const RENAME_EXCHANGE = 2;

/** Leaves a whiteout, which is overlayfs's mark of a deleted name, in the place of the old name. */
const RENAME_WHITEOUT = 4;
const WHITEOUT: NewNode = { mode: constants.S_IFCHR, device: 0 };

export interface NewNode {
  readonly mode: number;
  /** The caller's umask, unless the kernel has applied it. */
  readonly umask?: number;
  readonly device?: number;
  readonly target?: Binary;
  /** True for a file that is created and opened in one call. See `LiveInode.withheld`. */
  readonly withheld?: boolean;
}

export function checkName(name: Binary): void {
  if (name.length > NAME_MAX) throw new Refusal('ENAMETOOLONG');
}

/**
 * The operations that add, remove and move names. The kernel checks permissions. Each operation makes all its
 * own checks before it changes anything.
 */
export class Namespace {
  constructor(private readonly tree: LiveTree) {}

  find({ parent, name }: Place): LiveInode | undefined {
    checkName(name);
    const directory = this.tree.get(parent);
    if (!isDirectory(directory)) throw new Refusal('ENOTDIR');
    const entry = this.tree.volume.names.findInFolder(directory, name);
    return entry && this.tree.get(entry.target);
  }

  /** Makes an inode that has no name yet. */
  make(parent: LiveInode, node: NewNode, caller: Caller): LiveInode {
    const number = this.tree.volume.allocateInode();
    if (number >= FIRST_VERSIONS_NODE) throw new Refusal('ENOSPC');
    const inherits = (parent.mode & SETGID) !== 0;
    const { mode, xattrs } = inheritedRights(
      parent,
      inherits && isDirectory(node) ? node.mode | SETGID : node.mode,
      node.umask ?? 0,
    );
    const inode = new LiveInode(
      newInode(number, mode, inherits ? { uid: caller.uid, gid: parent.gid } : caller),
    );
    inode.xattrs = xattrs;
    inode.device = node.device ?? 0;
    inode.target = node.target ?? '';
    inode.withheld = node.withheld ?? false;
    inode.wasSaved = false;
    return inode;
  }

  create(place: Place, node: NewNode, caller: Caller): LiveInode {
    this.checkFree(place);
    const inode = this.make(this.tree.get(place.parent), node, caller);
    this.attach(place, inode, inode.ctime);
    return inode;
  }

  link(place: Place, inode: LiveInode): void {
    if (isDirectory(inode)) throw new Refusal('EPERM');
    if (inode.places.length >= LINK_MAX) throw new Refusal('EMLINK');
    this.checkFree(place);
    this.attach(place, inode, now());
  }

  remove(place: Place, directory: boolean): void {
    const inode = this.existing(place);
    this.checkRemovable(inode, directory);
    this.tree.prepareToUnlink(inode);
    this.detach(place, inode, now());
  }

  /** Renames a file. Replacing another file counts as a save, and then the moved inodes are returned. Otherwise the result is empty. */
  rename(from: Place, to: Place, flags: number, caller: Caller): LiveInode[] {
    if (flags !== RENAME_EXCHANGE && flags & ~(RENAME_NOREPLACE | RENAME_WHITEOUT))
      throw new Refusal('EINVAL');
    const source = this.existing(from);
    const exchange = flags === RENAME_EXCHANGE;
    const target = exchange ? this.existing(to) : this.find(to);
    if (target && flags & RENAME_NOREPLACE) throw new Refusal('EEXIST');
    if (target === source) return [];
    this.checkNoLoop(source, to);
    if (!target) this.checkFree(to);
    else if (exchange) this.checkNoLoop(target, from);
    else this.checkRemovable(target, isDirectory(source));
    if (target && !exchange) this.tree.prepareToUnlink(target);
    // A file that becomes an editor's backup is about to be replaced, and history follows that only from a name that a version has.
    if (isBackupOf(to, from)) this.tree.prepareToUnlink(source);

    const whiteout =
      flags & RENAME_WHITEOUT ? this.make(this.tree.get(from.parent), WHITEOUT, caller) : undefined;
    const time = now();
    const involved = [source, target ?? source, this.tree.get(from.parent), this.tree.get(to.parent)];
    const before = involved.map((inode) => ({ ...inode }));
    try {
      if (target) this.detach(to, target, time);
      this.detach(from, source, time);
      this.attach(to, source, time);
      if (target && exchange) this.attach(from, target, time);
      if (whiteout) this.attach(from, whiteout, time);
    } catch (error) {
      // Undo the partial rename, so that an unreadable node cannot leave the file with neither name.
      for (const [index, inode] of involved.entries()) Object.assign(inode, before[index]);
      throw error;
    }
    if (!isBackupOf(to, from)) for (const inode of [source, target ?? source]) inode.hasNewRights = true;
    if (!target || isDirectory(target)) return [];
    return exchange ? [source, target] : [source];
  }

  private existing(place: Place): LiveInode {
    const inode = this.find(place);
    if (!inode) throw new Refusal('ENOENT');
    return inode;
  }

  private checkFree(place: Place): void {
    if (this.find(place)) throw new Refusal('EEXIST');
    if (this.tree.get(place.parent).places.length === 0) throw new Refusal('ENOENT');
  }

  private checkRemovable(inode: LiveInode, asDirectory: boolean): void {
    if (isDirectory(inode) !== asDirectory) throw new Refusal(asDirectory ? 'ENOTDIR' : 'EISDIR');
    if (asDirectory && (inode.content ?? inode.ignoredNames)) throw new Refusal('ENOTEMPTY');
  }

  /**
   * Refuses to move a directory into itself. The kernel checks this too, but its cache may be stale for a
   * moment after a rollback.
   */
  private checkNoLoop(moving: LiveInode, to: Place): void {
    if (!isDirectory(moving)) return;
    for (let at: number | undefined = to.parent; at !== ROOT; at = this.tree.get(at).places.at(0)?.parent) {
      if (at === undefined) throw new Refusal('ENOENT');
      if (at === moving.number) throw new Refusal('EINVAL');
    }
  }

  private attach(place: Place, inode: LiveInode, time: Time): void {
    const directory = this.tree.get(place.parent);
    this.tree.enter(directory, place.name, inode);
    if (isDirectory(inode)) directory.subdirectories++;
    inode.places = [...inode.places, place];
    directory.mtime = directory.ctime = inode.ctime = time;
    this.tree.change(inode);
  }

  private detach({ parent, name }: Place, inode: LiveInode, time: Time): void {
    const directory = this.tree.get(parent);
    this.tree.leave(directory, name, inode);
    if (isDirectory(inode)) directory.subdirectories--;
    inode.places = inode.places.filter((place) => place.parent !== parent || place.name !== name);
    directory.mtime = directory.ctime = inode.ctime = time;
    this.tree.change(inode);
  }
}
