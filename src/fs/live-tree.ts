import type { Binary } from '../encoding/bytes.js';
import { sameList, type Link, type List } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { ROOT, inodeLeaf, inodeOf, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Author, Version } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { isExpected } from '../util/errors.js';
import { NOBODY, sameAuthor, sameInnerRun } from '../volume/authorship.js';
import type { NewVersion, WritableVolume } from '../volume/interfaces.js';
import type { Path } from '../volume/tree.js';
import { Refusal } from './errno.js';
import { LiveInode } from './live-inode.js';
import type { FileSystemEvents } from './types.js';

const CACHED_INODES = 32768;

/** True if an inode differs between two trees, or is in only one of them. */
export function differsIn(
  { nodes }: WritableVolume,
  trees: { older: Link; newer: Link },
  number: InodeNumber,
): boolean {
  const [older, newer] = [trees.older, trees.newer].map((tree) => findKey(nodes, tree, number));
  return older?.data !== newer?.data || !sameList(older?.weighedList, newer?.weighedList);
}

/** The tree that the mount shows: the tip's tree, plus the changes that no version holds yet. */
export class LiveTree {
  /** The author of the pending changes. */
  private author = NOBODY;
  private hasOnlyNewFolders = false;
  private readonly changed = new Set<LiveInode>();
  /**
   * Inodes that cannot be loaded again from the tip: changed, open, or unlinked but still known to the
   * kernel.
   */
  private readonly held = new Map<InodeNumber, LiveInode>();
  private readonly cache = new BoundedCache<InodeNumber, LiveInode>(CACHED_INODES, (inode) =>
    inode.xattrs.reduce((cost, { value }) => cost + 1 + (value.length >> 9), 1 + (inode.places.length >> 3)),
  );

  constructor(
    readonly volume: WritableVolume,
    private readonly isKnownToKernel: (number: InodeNumber) => boolean,
    private readonly events: FileSystemEvents,
  ) {}

  get hasChanges(): boolean {
    return this.changed.size > 0;
  }

  /**
   * Sets the author of the next change, so call it before each one. Another author's pending changes are
   * committed first, so that each change is credited to the program that made it. The exception is new
   * folders, which join another program's save, as in `mkdir d; echo a >d/f`. The version then records their
   * author as `folderMaker`.
   */
  actAs(author = NOBODY, change?: 'save' | 'mkdir'): void {
    const { program, folderMaker } = this.author;
    const isFirst = !this.hasChanges;
    const onlyFolders = isFirst || this.hasOnlyNewFolders;
    this.hasOnlyNewFolders = false;
    if (isFirst) {
      this.author = author;
    } else if (
      onlyFolders &&
      change === 'save' &&
      program !== author.program &&
      sameInnerRun(author, this.author)
    ) {
      this.author = { ...author, folderMaker: program };
    } else if (!sameAuthor(author, this.author) || (folderMaker && change === 'mkdir')) {
      this.commitFor(author);
    } else {
      this.author = { ...this.author, processId: author.processId };
    }
    this.hasOnlyNewFolders = change === 'mkdir' && (onlyFolders || !this.hasChanges);
  }

  dropCache(): void {
    this.cache.clear();
  }

  /** Every list that the live tree uses and the tip may lack. Garbage collection must keep them. */
  *heldLists(): Generator<List> {
    this.dropCache();
    for (const { content, savedNames, unsaved } of this.held.values())
      yield* [content, savedNames, unsaved?.writer.list];
  }

  get(number: InodeNumber): LiveInode {
    let inode = this.held.get(number) ?? this.cache.get(number);
    if (inode) return inode;
    const stored = this.stored(number);
    // The kernel still refers to an inode that a rollback has removed.
    if (!stored) throw new Refusal('ESTALE');
    this.cache.set(number, (inode = new LiveInode(stored)));
    return inode;
  }

  /** One of the inode's paths, unless it is unlinked. */
  pathOf({ places }: Inode): Path | undefined {
    return places.length > 0 ? this.pathAt(places[0]) : undefined;
  }

  pathAt(place: Place): Path {
    const names = [place.name];
    for (let at = place; at.parent !== ROOT; names.push(at.name)) at = this.get(at.parent).places[0];
    return names.reverse().join('/');
  }

  /** Pins an inode in memory until `release`. */
  hold(inode: LiveInode): void {
    this.held.set(inode.number, inode);
  }

  /** Unpins an inode so that it can be evicted, unless something still needs it in memory. */
  release(number: InodeNumber): void {
    const inode = this.held.get(number);
    if (!inode || inode.opens > 0 || inode.unsaved || inode.withheldNames > 0 || this.changed.has(inode))
      return;
    if (inode.places.length > 0) this.cache.set(number, inode);
    else if (this.isKnownToKernel(number)) return;
    else this.cache.delete(number);
    this.held.delete(number);
  }

  /** Records that an inode has changed, so that the next version includes it unless it is withheld. */
  change(inode: LiveInode): void {
    this.hold(inode);
    if (!inode.withheld && this.changed.add(inode).size === 1) this.events.changed();
  }

  /** Adds a name to a directory. The caller updates the times and the inode's places. */
  enter(directory: LiveInode, name: Binary, inode: LiveInode): void {
    const entry = { name, target: inode.number, type: typeOf(inode) };
    this.editNames(directory, inode.withheld ? 1 : 0, (list) => this.volume.names.put(list, entry));
  }

  leave(directory: LiveInode, name: Binary, inode: LiveInode): void {
    this.editNames(directory, inode.withheld ? -1 : 0, (list) => this.volume.names.remove(list, name));
  }

  /**
   * If the store is a cache, fetches the nodes that the next commit needs to remove this inode. If they
   * cannot be fetched, only the unlink fails, and not every later save.
   */
  prepareToUnlink({ number, places }: LiveInode): void {
    const { onDemand, editor, tip } = this.volume;
    if (onDemand && places.length === 1) editor.remove(tip.tree, number);
  }

  /** Stops withholding a new file, so that the next version includes its names. */
  admit(inode: LiveInode): void {
    if (!inode.withheld) return;
    for (const { parent, name } of inode.places) {
      const directory = this.get(parent);
      const entry = { name, target: inode.number, type: typeOf(inode) };
      const last = directory.withheldNames === 1;
      directory.savedNames = last ? undefined : this.volume.names.put(directory.savedNames, entry);
      directory.withheldNames--;
      this.change(directory);
    }
    inode.withheld = false;
  }

  /** Makes a version of the changes. If that fails, they are kept for the next attempt. */
  commit(cause: NewVersion['cause']): Version | undefined {
    if (this.changed.size === 0) return undefined;
    const { volume } = this;
    let table: List = volume.tip.tree;
    for (const inode of this.changed) {
      if (inode.places.length > 0)
        table = volume.editor.put(table, inodeLeaf(inode.saved(), volume.nodes.cipher));
      else table = volume.editor.remove(table, inode.number);
    }
    const version = volume.commit({ ...this.author, tree: table as Link, cause });
    const committed = [...this.changed];
    this.changed.clear();
    for (const { number } of committed) this.release(number);
    return version;
  }

  /**
   * Reloads the pinned inodes after a new tip has replaced the tree `older`. All changes must have been
   * committed, and no file that differs may have unsaved writes. An open file that the new tip lacks stays
   * usable, as if it had been unlinked.
   */
  reload(older: Link): void {
    const { volume } = this;
    const held = [...this.held.values()];
    this.dropCache();
    for (const inode of held) {
      // The older tree is read only for files with unsaved writes, because a rollback must work even if that
      // tree is damaged.
      if (
        inode.withheld ||
        (inode.unsaved && !differsIn(volume, { older, newer: volume.tip.tree }, inode.number))
      )
        continue;
      const stored = this.stored(inode.number);
      if (stored) inode.assign(stored);
      else inode.places = [];
      if (inode.withheldNames > 0) this.withholdAgain(inode, held);
      this.release(inode.number);
    }
  }

  /** Adds the names of withheld files back to a directory that has been reloaded from the tip. */
  private withholdAgain(directory: LiveInode, held: readonly LiveInode[]): void {
    directory.savedNames = directory.content;
    for (const inode of held.filter(({ withheld }) => withheld)) {
      for (const { name } of inode.places.filter(({ parent }) => parent === directory.number))
        directory.content = this.volume.names.put(directory.content, {
          name,
          target: inode.number,
          type: typeOf(inode),
        });
    }
  }

  /** Commits the previous author's changes, so that `next` starts a version of its own. */
  private commitFor(next: Author): void {
    try {
      this.commit('change');
      this.author = next;
    } catch (error) {
      if (!isExpected(error)) this.events.fault('cannot make a version', error);
      // The error is not thrown, because deleting must work on a full disk. The changes stay pending, and the
      // next attempt to commit them reports it.
      this.author = NOBODY;
    }
  }

  private stored(number: InodeNumber): Inode | undefined {
    const leaf = findKey(this.volume.nodes, this.volume.tip.tree, number);
    return leaf && inodeOf(leaf, this.volume.nodes.cipher);
  }

  /** Edits a directory's names. `withheld` is 1 or -1 if the edit adds or removes a withheld file, else 0. */
  private editNames(directory: LiveInode, withheld: number, edit: (list: List) => List): void {
    const content = edit(directory.content);
    if (directory.withheldNames === 0) directory.savedNames = withheld > 0 ? directory.content : undefined;
    else if (withheld === 0) directory.savedNames = edit(directory.savedNames);
    directory.content = content;
    directory.withheldNames += withheld;
    if (withheld > 0) this.hold(directory);
    else this.change(directory);
  }
}
