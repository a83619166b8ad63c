import { sameList, type Leaf, type List } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { FolderRole, roleOf } from '../format/ignored.js';
import {
  ROOT,
  inodeLeaf,
  inodeOf,
  isDirectory,
  samePlace,
  typeOf,
  type Inode,
  type Place,
} from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { fileBytes, placesOnlyIn, type InodeChange } from './changed-inodes.js';
import type { EditableVolume } from './interfaces.js';
import { InodeReader } from './tree.js';

/** An inode as the table has it in `leaf`, and as it is to become. */
interface Slot {
  readonly leaf: Leaf | undefined;
  readonly older: Inode | undefined;
  newer: Inode | undefined;
}

/** What editing a table needs of a volume. */
export type TableHost = Pick<EditableVolume, 'nodes' | 'editor' | 'names' | 'spill'>;

/** A placeholder does not count among its parent's subdirectories, since its versioned folder does. */
function subdirectoriesOf(inode: Inode): number {
  return Number(isDirectory(inode) && roleOf(inode) !== FolderRole.placeholder);
}

function countOf(inode: Inode | undefined): number {
  return Number(inode !== undefined && roleOf(inode) === FolderRole.ignored);
}

/** An inode whose folders have got other numbers. */
export function withParents(inode: Inode, moved: ReadonlyMap<InodeNumber, InodeNumber>): Inode {
  return {
    ...inode,
    places: inode.places.map(({ parent, name }) => ({ parent: moved.get(parent) ?? parent, name })),
  };
}

/** Edits an inode table in bounded memory. It reads no clock, so the same edits always give the same table. */
export class InodeTable extends InodeReader {
  /** By how much the edits have raised the sum of the files' sizes, and the number of inodes other than placeholders and leftover folders. */
  readonly growth = { bytes: 0, count: 0 };
  private readonly slots = new Map<InodeNumber, Slot>();
  private changes: InodeChange[] | undefined = [];

  /** The edits go into the table whenever `batch` inodes are in memory, which also bounds the length of one step. */
  constructor(
    private readonly host: TableHost,
    private table: List,
    private readonly batch = 4096,
  ) {
    super(host.names);
  }

  /** The inodes that `finish` has found changed, or undefined if there were too many to remember. */
  get changed(): readonly InodeChange[] | undefined {
    return this.changes;
  }

  find(number: InodeNumber): Inode | undefined {
    return this.table || this.slots.size > 0 ? this.slotOf(number).newer : undefined;
  }

  /** Stores an inode exactly as it is given, or removes it. */
  set(number: InodeNumber, inode: Inode | undefined): void {
    const slot = this.slotOf(number);
    this.growth.bytes += fileBytes(inode) - fileBytes(slot.newer);
    this.growth.count += countOf(inode) - countOf(slot.newer);
    slot.newer = inode;
  }

  /**
   * Stores an inode, or removes it if it has no places, and makes the names in its folders follow. A folder keeps the names
   * that it has here. Inodes may be written in any order, except that a folder must be there before a name is added to it.
   */
  write(inode: Inode): void {
    const { number, places } = inode;
    const older = this.find(number);
    const same = older && subdirectoriesOf(older) === subdirectoriesOf(inode);
    if (number !== ROOT) {
      for (const place of placesOnlyIn(older, same ? inode : undefined)) this.leave(place, older as Inode);
      for (const place of placesOnlyIn(inode, same ? older : undefined)) this.enter(place, inode);
    }
    if (places.length === 0) this.set(number, undefined);
    else if (!isDirectory(inode)) this.set(number, inode);
    else this.set(number, { ...inode, content: older?.content, subdirectories: older?.subdirectories ?? 0 });
  }

  /** Gives an inode a number that is not in use. What lies in a folder stays there. */
  renumber(old: InodeNumber, number: InodeNumber): void {
    const inode = this.inode(old);
    this.write({ ...inode, places: [] });
    this.write({ ...inode, number });
    for (const { target } of isDirectory(inode) ? this.host.names.entries(inode.content) : [])
      this.write(withParents(this.inode(target), new Map([[old, number]])));
  }

  /** Removes a name and all that lies under it. */
  removeAll(top: Place): void {
    const stack = [{ place: top, number: (this.at(top) as Inode).number }];
    for (let next = stack.pop(); next; next = stack.pop()) {
      const { place, number } = next;
      const inode = this.inode(number);
      this.write({ ...inode, places: inode.places.filter((each) => !samePlace(each, place)) });
      for (const { name, target } of isDirectory(inode) ? this.host.names.entries(inode.content) : [])
        stack.push({ place: { parent: number, name }, number: target });
    }
  }

  /** The table with all edits so far. Its new nodes have no hashes yet. */
  finish(): List {
    const { editor, nodes } = this.host;
    for (const [number, { leaf: before, older, newer }] of this.slots) {
      if (newer === older) continue;
      const leaf = newer && inodeLeaf(newer, nodes.cipher);
      if (leaf?.data === before?.data && sameList(newer?.content, older?.content)) continue;
      this.table = leaf ? editor.put(this.table, leaf) : editor.remove(this.table, number);
      this.changes?.push({ older, newer });
    }
    this.slots.clear();
    return this.table;
  }

  private slotOf(number: InodeNumber): Slot {
    const { host, slots } = this;
    let slot = slots.get(number);
    if (slot) return slot;
    if (slots.size >= this.batch) {
      const { table } = this;
      if (this.finish() !== table) {
        this.changes = undefined;
        host.spill(this.table);
      }
    }
    const leaf = findKey(host.nodes, this.table, number);
    const older = leaf && inodeOf(leaf, host.nodes.cipher);
    slots.set(number, (slot = { leaf, older, newer: older }));
    return slot;
  }

  /** Adds a name to a folder. The caller gives the inode its place. */
  enter({ parent, name }: Place, inode: Inode): void {
    const folder = this.find(parent);
    if (!folder) throw new Error(`a name is added to folder ${parent}, which is missing`);
    this.set(parent, {
      ...folder,
      content: this.host.names.put(folder.content, { name, target: inode.number, type: typeOf(inode) }),
      subdirectories: folder.subdirectories + subdirectoriesOf(inode),
    });
  }

  /** Takes a name out of a folder. That may be gone already, and another inode may have taken the name. */
  leave({ parent, name }: Place, inode: Inode): void {
    const folder = this.find(parent);
    if (!folder) return;
    this.set(parent, {
      ...folder,
      content: this.host.names.remove(folder.content, name, inode.number),
      subdirectories: folder.subdirectories - subdirectoriesOf(inode),
    });
  }
}
