import type { Binary } from '../encoding/bytes.js';
import { type List } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { type Joined } from '../format/ignored.js';
import { ROOT, isFile, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Author, Cause, User } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { isExpected, isUnreadable, unless } from '../util/errors.js';
import { NOBODY, sameAuthor } from '../volume/authorship.js';
import { holdsRules } from '../volume/ignore-rules/patterns.js';
import type { WritableVolume } from '../volume/interfaces.js';
import { THIS_MACHINE } from '../volume/origin.js';
import type { Saver } from '../volume/pipeline/saver.js';
import type { Path } from '../volume/tree.js';
import { Refusal } from './errno.js';
import { LiveInode, metadataOf } from './live-inode.js';
import { LostRules } from './lost-rules.js';
import type { FileSystemEvents } from './types.js';

const CACHED_INODES = 32768;

/** A directory that stays pinned takes its list of names from the tip again after this many edits. */
const MAX_NAME_EDITS = 1024;

/** A process that has made pending changes. `time` is that of its last one, by `performance.now()`. */
export interface Actor {
  readonly author: Author;
  readonly time: number;
}

/** What the live tree asks of its filesystem. */
export interface TreeOwner {
  /** Set if only one user can reach the mount. A change whose process is unknown, as under fuse-native, is then theirs. */
  readonly soleUser: User | undefined;
  isKnownToKernel(number: InodeNumber): boolean;
  /** May add more changes to a version that is about to be made. `actors` have made those so far. */
  beforeCommit(changed: ReadonlySet<LiveInode>, actors: Iterable<Actor>): void;
}

/** The tree that the mount shows: the tip's tree and the ignored tree, plus the changes that neither holds yet. */
export class LiveTree {
  readonly lostRules = new LostRules();
  /** The author of the pending changes. */
  private author = NOBODY;
  /** The processes that have made the pending changes, by id. They all run the author's program, or made only folders. */
  private readonly actors = new Map<number | undefined, Actor>();
  private hasOnlyNewFolders = false;
  /** Who last removed a rule file, and so is the author of the review that follows. */
  private ruleRemover = NOBODY;
  private readonly changed = new Set<LiveInode>();
  /** Inodes that have been saved, and that the tip may still lack because the committer is behind. */
  private readonly saved = new Set<LiveInode>();
  /**
   * Inodes that cannot be loaded again from the tip: changed, saved, open, or unlinked but still known to the
   * kernel.
   */
  private readonly held = new Map<InodeNumber, LiveInode>();
  private readonly cache = new BoundedCache<InodeNumber, LiveInode>(CACHED_INODES, (inode) =>
    inode.xattrs.reduce((cost, { value }) => cost + 1 + (value.length >> 9), 1 + (inode.places.length >> 3)),
  );

  constructor(
    readonly volume: WritableVolume,
    readonly saver: Saver,
    private readonly owner: TreeOwner,
    private readonly events: FileSystemEvents,
  ) {}

  get hasChanges(): boolean {
    return this.changed.size > 0;
  }

  /**
   * Sets the author of the next change, so call it before each one. Another author's pending changes are
   * committed first, so that each change is credited to the program that made it. The exception is new
   * folders, which join the same user's save of a file inside them, as in `mkdir d; echo a >d/f`. The version
   * then records their program as `folderMaker`. For a save, `change` is the file.
   */
  actAs(author = NOBODY, change?: LiveInode | 'mkdir'): void {
    this.releaseSaved();
    const { program, folderMaker } = this.author;
    const isFirst = !this.hasChanges;
    const onlyFolders = isFirst || this.hasOnlyNewFolders;
    this.hasOnlyNewFolders = false;
    if (isFirst) {
      this.author = author;
    } else if (
      onlyFolders &&
      change instanceof LiveInode &&
      program !== author.program &&
      sameAuthor({ ...author, program }, this.author) &&
      this.hasChangesOnlyAbove(change)
    ) {
      this.author = { ...author, folderMaker: program };
    } else if (!sameAuthor(author, this.author) || (folderMaker && change === 'mkdir')) {
      this.commitFor(author);
    } else {
      this.author = { ...this.author, processId: author.processId };
    }
    if (!this.hasChanges) this.actors.clear();
    this.actors.set(author.processId, { author, time: performance.now() });
    this.hasOnlyNewFolders = change === 'mkdir' && (onlyFolders || !this.hasChanges);
  }

  /** True if the pending changes are known to be by another author than this one, and by another process. */
  isActingForOther(author: Author | undefined): boolean {
    if (!author || this.author === NOBODY) return false;
    return author.processId !== this.author.processId && !sameAuthor(author, this.author);
  }

  dropCache(): void {
    this.releaseSaved();
    this.cache.clear();
  }

  /** Every list that the live tree uses and the tip may lack. Garbage collection must keep them. */
  *heldLists(): Generator<List> {
    this.dropCache();
    for (const { content, ignoredNames, unsaved } of this.held.values())
      yield* [content, ignoredNames, unsaved?.writer.list];
  }

  /**
   * Lets go of the unlinked files that only the kernel's cache still refers to, which gives ESTALE for them from now on.
   * Returns those that are open.
   */
  dropUnlinked(): LiveInode[] {
    this.releaseSaved();
    const unlinked = [...this.held.values()].filter((inode) => inode.places.length === 0 && isFile(inode));
    for (const inode of unlinked)
      if (inode.opens === 0 && !this.changed.has(inode) && !this.saved.has(inode))
        this.held.delete(inode.number);
    return unlinked.filter(({ opens }) => opens > 0);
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
    if (!inode || inode.opens > 0 || inode.unsaved || inode.withheldNames > 0) return;
    if (this.changed.has(inode) || this.saved.has(inode)) return;
    if (inode.places.length === 0 && this.owner.isKnownToKernel(number)) return;
    // An edited list of names can never be evicted, so such a directory is loaded from the tip again.
    if (inode.places.length === 0 || inode.nameEdits > 0) this.cache.delete(number);
    else this.cache.set(number, inode);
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
    const { names } = this.volume;
    const ignoredNames = names.remove(directory.ignoredNames, name);
    this.editNames(directory, inode.withheld ? -1 : 0, (list) => names.remove(list, name));
    directory.ignoredNames = ignoredNames;
    if (!inode.withheld) this.lostRules.noteRemoval(directory.number, name);
    if (holdsRules(name)) this.ruleRemover = this.author;
  }

  /**
   * Call before a name is removed for good. A deleted file's last permissions decide who may read its old versions, so any
   * that no version has yet are committed first.
   *
   * If the store is a cache, this also fetches the nodes that the next commit needs to remove the inode. If they cannot be
   * fetched, only the unlink fails, and not every later save.
   */
  prepareToUnlink(inode: LiveInode): void {
    const { number, places, unsaved } = inode;
    if (inode.wasSaved && inode.hasNewRights) {
      if (unsaved) unsaved.before = { ...metadataOf(inode), mtime: unsaved.before.mtime };
      this.change(inode);
      this.commitFor(this.author);
    }
    const { onDemand, editor, tip, ignoredTree } = this.volume;
    if (onDemand && places.length === 1)
      for (const tree of [tip.tree, ignoredTree]) editor.remove(tree, number);
  }

  /** True for a file that is in the drive and in no version. */
  isIgnored({ number }: Inode): boolean {
    const { nodes, ignoredTree } = this.volume;
    return findKey(nodes, ignoredTree, number) !== undefined;
  }

  /** Stops withholding a new file, so that the next version includes its names. */
  admit(inode: LiveInode): void {
    if (!inode.withheld) return;
    for (const { parent } of inode.places) {
      const directory = this.get(parent);
      directory.withheldNames--;
      this.change(directory);
    }
    inode.withheld = false;
  }

  /** Saves the changes as one version. If that fails, they are kept for the next attempt. */
  commit(cause: Cause): void {
    const { changed, lostRules } = this;
    if (changed.size === 0) return;
    this.owner.beforeCommit(changed, this.actors.values());
    lostRules.noteSaved(changed);
    const inodes = [...changed].map((inode) => inode.saved());
    const author = { ...this.author, user: this.author.user ?? this.owner.soleUser, machine: THIS_MACHINE };
    this.saver.save({ author, cause, inodes, keepsIgnored: lostRules.folders.size > 0 });
    for (const inode of changed) {
      // No version has the content of an unlinked file, so it goes with the save that links the file again.
      inode.hasNewContent = inode.places.length === 0 && isFile(inode);
      inode.wasSaved ||= inode.places.length > 0;
      inode.hasNewRights &&= inode.unsaved !== undefined;
      this.saved.add(inode);
    }
    changed.clear();
    this.releaseSaved();
  }

  /** Commits the changes, and then has the folders that have lost their rule files reviewed. */
  review(): void {
    const { folders } = this.lostRules;
    this.commit('change');
    if (folders.size === 0) return;
    const author = { ...this.ruleRemover, machine: THIS_MACHINE };
    this.saver.save({ author, cause: 'change', inodes: [], reviews: [...folders] });
    folders.clear();
  }

  /**
   * Reloads the pinned inodes after a new tip has replaced the tree. All changes must have been committed, and no file
   * whose content differs may have unsaved writes. An open file that the new tip lacks stays usable, as if it had been unlinked.
   */
  reload(): void {
    this.dropCache();
    const held = [...this.held.values()];
    for (const inode of held) {
      if (inode.withheld) continue;
      const stored = this.stored(inode.number);
      if (stored && inode.unsaved) inode.assignUnder(stored, inode.unsaved);
      else if (stored) inode.assign(stored);
      else [inode.places, inode.hasNewContent] = [[], isFile(inode)];
      if (inode.withheldNames > 0) {
        inode.content = this.withWithheld(inode, inode.content, held);
        inode.nameEdits = inode.withheldNames;
      }
      this.release(inode.number);
    }
  }

  /** True if every changed inode is a folder on the way to a file. */
  private hasChangesOnlyAbove({ places }: Inode): boolean {
    let count = 0;
    for (let place = places.at(0); place;) {
      const folder = this.held.get(place.parent);
      if (!folder || !this.changed.has(folder)) break;
      count++;
      place = folder.number === ROOT ? undefined : folder.places.at(0);
    }
    return count === this.changed.size;
  }

  /** Unpins the saved inodes if the tip holds them all. */
  private releaseSaved(): void {
    const { saved } = this;
    if (saved.size === 0 || !this.saver.isCaughtUp) return;
    for (const inode of saved) {
      saved.delete(inode);
      if (inode.withheldNames > 0 && inode.nameEdits > MAX_NAME_EDITS + inode.withheldNames)
        this.renewNames(inode);
      this.release(inode.number);
    }
  }

  /** Frees the memory of a directory's edited list of names. The old list stays if the tip's cannot be read. */
  private renewNames(directory: LiveInode): void {
    if (this.changed.has(directory)) return;
    unless(isUnreadable, () => {
      const stored = this.stored(directory.number);
      directory.content = this.withWithheld(directory, stored?.content, this.held.values());
      directory.ignoredNames = stored?.ignoredNames;
      directory.nameEdits = directory.withheldNames;
    });
  }

  /** Adds the names that withheld files have in a directory to the tip's list of that directory. */
  private withWithheld({ number }: LiveInode, list: List, inodes: Iterable<LiveInode>): List {
    for (const inode of inodes) {
      for (const { parent, name } of inode.withheld ? inode.places : [])
        if (parent === number)
          list = this.volume.names.put(list, { name, target: inode.number, type: typeOf(inode) });
    }
    return list;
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

  private stored(number: InodeNumber): Joined | undefined {
    return this.volume.drive.find(number);
  }

  /** Edits a directory's names. `withheld` is 1 or -1 if the edit adds or removes a withheld file, else 0. */
  private editNames(directory: LiveInode, withheld: number, edit: (list: List) => List): void {
    directory.content = edit(directory.content);
    directory.nameEdits++;
    directory.withheldNames += withheld;
    if (withheld > 0) this.hold(directory);
    else this.change(directory);
  }
}
