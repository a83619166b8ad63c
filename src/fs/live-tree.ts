import { BoundedCache } from '../bounded-cache.js';
import type { Binary } from '../encoding/bytes.js';
import type { Link, List } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { ROOT, inodeLeaf, inodeOf, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import type { Path } from '../volume/tree.js';
import type { Draft, Volume } from '../volume/volume.js';
import { Refusal } from './errno.js';
import { LiveInode } from './live-inode.js';

const CACHED_INODES = 32768;

/** The tip's tree with the changes that are not in a version yet. */
export class LiveTree {
  /** Called when the first such change is made. */
  onChange: () => void = () => {};
  private readonly changed = new Set<LiveInode>();
  /** Inodes that cannot be loaded again from the tip: changed, open, or unlinked but still known to the kernel. */
  private readonly held = new Map<InodeNumber, LiveInode>();
  private readonly cache = new BoundedCache<InodeNumber, LiveInode>(CACHED_INODES, (inode) =>
    inode.xattrs.reduce((cost, { value }) => cost + 1 + (value.length >> 9), 1 + (inode.places.length >> 3)),
  );

  constructor(
    readonly volume: Volume,
    private readonly isKnownToKernel: (number: InodeNumber) => boolean,
  ) {}

  get hasChanges(): boolean {
    return this.changed.size > 0;
  }

  get changeCount(): number {
    return this.changed.size;
  }

  dropCache(): void {
    this.cache.clear();
  }

  /** Every list that the live tree uses and the tip may not, for garbage collection to spare. */
  *heldLists(): Generator<List> {
    this.dropCache();
    for (const { content, savedNames, unsaved } of this.held.values())
      yield* [content, savedNames, unsaved?.editor.list];
  }

  get(number: InodeNumber): LiveInode {
    let inode = this.held.get(number) ?? this.cache.get(number);
    if (inode) return inode;
    const stored = this.stored(number);
    // A rollback has taken it away.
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

  hold(inode: LiveInode): void {
    this.held.set(inode.number, inode);
  }

  /** Lets an inode leave memory, unless something still needs it there. */
  loosen(number: InodeNumber): void {
    const inode = this.held.get(number);
    if (!inode || inode.opens > 0 || inode.unsaved || inode.withheldNames > 0 || this.changed.has(inode))
      return;
    if (inode.places.length > 0) this.cache.set(number, inode);
    else if (this.isKnownToKernel(number)) return;
    else this.cache.delete(number);
    this.held.delete(number);
  }

  /** Marks an inode for the next version. */
  change(inode: LiveInode): void {
    this.hold(inode);
    if (!inode.withheld && this.changed.add(inode).size === 1) this.onChange();
  }

  /** Puts a name into a directory. The caller sees to times and to the inode's places. */
  enter(directory: LiveInode, name: Binary, inode: LiveInode): void {
    const entry = { name, target: inode.number, type: typeOf(inode) };
    this.editNames(directory, inode.withheld ? 1 : 0, (list) => this.volume.names.put(list, entry));
  }

  leave(directory: LiveInode, name: Binary, inode: LiveInode): void {
    this.editNames(directory, inode.withheld ? -1 : 0, (list) => this.volume.names.remove(list, name));
  }

  /** Has a cache fetch now what the next commit will need. If it cannot, this call fails and not every later save. */
  prepareToUnlink({ number, places }: LiveInode): void {
    const { store, editor, tip } = this.volume;
    if (store.beyond && places.length === 1) editor.remove(tip.tree, number);
  }

  /** Lets a withheld file into versions. */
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
  commit(cause: Draft['cause'], program?: Binary, source?: VersionNumber): Version | undefined {
    if (this.changed.size === 0) return undefined;
    const { volume } = this;
    let table: List = volume.tip.tree;
    for (const inode of this.changed) {
      if (inode.places.length > 0)
        table = volume.editor.put(table, inodeLeaf(inode.saved(), volume.nodes.cipher));
      else table = volume.editor.remove(table, inode.number);
    }
    const version = volume.commit({ tree: table as Link, cause, program, source });
    const committed = [...this.changed];
    this.changed.clear();
    for (const { number } of committed) this.loosen(number);
    return version;
  }

  /** Follows a new tip. All must be committed. An open file that the tip lacks lives on as if unlinked. */
  reload(): void {
    this.dropCache();
    for (const inode of [...this.held.values()]) {
      const stored = this.stored(inode.number);
      if (stored) inode.assign(stored);
      else inode.places = [];
      this.loosen(inode.number);
    }
  }

  private stored(number: InodeNumber): Inode | undefined {
    const leaf = findKey(this.volume.nodes, this.volume.tip.tree, number);
    return leaf && inodeOf(leaf, this.volume.nodes.cipher);
  }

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
