/**
 * Fits the ignored tree to a tree that is about to become the tip, as in a rollback, a restore or a switch.
 *
 * Say that `src/main.o` is ignored, and a rollback goes to a version in which `src` has another inode number, or does not exist.
 * The placeholder for `src` must then take that number, or become a leftover folder. If the old version has a `src/main.o`
 * of its own, that is left out. Every ignored file keeps its path, its content and its inode number.
 *
 * The work follows the number of placeholders and of the names in them, and not what lies in ignored folders.
 */
import type { Binary } from '../../encoding/bytes.js';
import { decodeName } from '../../encoding/text.js';
import { ListDiff } from '../../flexlist/diff.js';
import { Link } from '../../flexlist/node.js';
import { FolderRole, roleOf, type UnplacedIgnored } from '../../format/ignored.js';
import { FileType, ROOT, isDirectory, type Inode, type Place } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import type { Entry } from '../../format/names.js';
import { sameAttributes, sameContent } from '../../format/same-inodes.js';
import { DamageError, UnableError, unlessDamaged } from '../../util/errors.js';
import { type InodeTable, withParents } from '../inode-table.js';
import type { EditableVolume } from '../interfaces.js';
import { SQLITE_JOURNALS, isDatabase } from '../sqlite-files.js';
import { type Path, joinPath } from '../tree.js';
import { Sorter, type EditedIgnored } from './sorter.js';

export interface Fitting {
  /** The ignored tree to start from, in place of the head's. */
  readonly edited?: EditedIgnored;
  readonly arrivals?: Arrivals;
  /** Refuse to change a database whose journal is ignored and not empty. */
  readonly guardsDatabases?: boolean;
}

/** A folder of the ignored tree that stands for a versioned one, with what the new tree has at its path. */
class Placeholder {
  readonly children: Placeholder[] = [];
  /** The ignored files and folders in it. */
  readonly entries: Entry[] = [];
  /** True if no ignored file lies under it, so that it can be dropped. */
  isEmpty = true;
  /** The inode number that it gets: that of its folder in the new tree, or else a free one. */
  number: InodeNumber;

  /** `there` is what the new tree has at its path. */
  constructor(
    readonly inode: Inode,
    readonly there: Inode | undefined,
    readonly parent?: Placeholder,
  ) {
    this.number = inode.number;
  }

  get name(): Binary {
    return this.inode.places[0].name;
  }

  get path(): Path {
    return this.parent ? joinPath(this.parent.path, this.name) : '';
  }

  get folder(): Inode | undefined {
    return this.there && isDirectory(this.there) ? this.there : undefined;
  }

  placeOf(name: Binary): Place {
    return { parent: this.folder?.number ?? 0, name };
  }
}

class Fit {
  private readonly versioned: InodeTable;
  private readonly ignored: InodeTable;
  /** Each placeholder comes after its parent. */
  private readonly placeholders: Placeholder[];
  private readonly renumbered = new Map<InodeNumber, InodeNumber>();

  constructor(
    private readonly volume: EditableVolume,
    { versioned, ignored }: Sorter,
    private readonly how: Fitting,
  ) {
    this.versioned = versioned;
    this.ignored = ignored;
    this.placeholders = [new Placeholder(ignored.inode(ROOT), versioned.inode(ROOT))];
  }

  run(): void {
    const { placeholders, versioned } = this;
    for (const placeholder of placeholders) this.readEntries(placeholder);
    for (const placeholder of placeholders.toReversed()) {
      const { entries, there, parent } = placeholder;
      placeholder.isEmpty = entries.length === 0 && placeholder.children.every(({ isEmpty }) => isEmpty);
      if (!placeholder.isEmpty && there && !placeholder.folder)
        versioned.removeAll((parent as Placeholder).placeOf(placeholder.name));
    }
    this.separateNumbers();
    for (const placeholder of placeholders) {
      const { folder, number, isEmpty } = placeholder;
      if (folder) placeholder.number = this.renumbered.get(folder.number) ?? folder.number;
      else if (!isEmpty && versioned.find(number)) placeholder.number = this.volume.allocateInode();
    }
    this.writePlaceholders();
  }

  private readEntries(placeholder: Placeholder): void {
    for (const entry of this.volume.names.entries(placeholder.inode.content)) {
      const there = placeholder.folder && this.versioned.at(placeholder.placeOf(entry.name));
      const folder = entry.type === FileType.directory ? this.ignored.inode(entry.target) : undefined;
      if (folder && roleOf(folder) !== FolderRole.ignored) {
        const child = new Placeholder(folder, there, placeholder);
        placeholder.children.push(child);
        this.placeholders.push(child);
      } else {
        if (there) this.versioned.removeAll(placeholder.placeOf(entry.name));
        placeholder.entries.push(entry);
        if (this.how.guardsDatabases) this.refuseStrayJournal(placeholder, entry);
      }
    }
  }

  /** Throws if an ignored file is the journal of a database that the new tree changes. It has no old state to go back to. */
  private refuseStrayJournal(placeholder: Placeholder, { name, target }: Entry): void {
    const { volume, ignored, versioned } = this;
    const end = SQLITE_JOURNALS.find((each) => name.endsWith(each));
    if (!end || !ignored.inode(target).content) return;
    const path = joinPath(placeholder.path, name);
    const before = volume.versions.find(volume.ownIgnored?.beside ?? 0);
    const older = before && volume.versions.treeOf(before).resolve(path.slice(0, -end.length));
    const newer = placeholder.folder && versioned.at(placeholder.placeOf(name.slice(0, -end.length)));
    if (!(older && newer && sameContent(older, newer)) && isDatabase(volume, newer ?? older))
      throw new UnableError(
        `${decodeName(path)} is ignored, and would ruin another state of its database; close the database first`,
      );
  }

  /**
   * Gives new numbers to the new tree's inodes that the ignored tree has too. That happens when a file was versioned, then
   * moved to an ignored path, and a rollback brings its old path back. From then on the two are different files.
   */
  private separateNumbers(): void {
    const { volume, versioned, ignored } = this;
    const { versions } = volume;
    const isPlaceholder = new Set(this.placeholders.map(({ inode }) => inode.number));
    const before = versions.find(volume.ownIgnored?.beside ?? 0);
    const isStillLinked = (inode: Inode): boolean => {
      const older = before && unlessDamaged(() => versions.treeOf(before).find(inode.number));
      const twin = ignored.inode(inode.number);
      return (
        // A draft, which is what has arrivals, has seen both trees, and gives a file two names only on purpose.
        (older ?? this.how.arrivals) !== undefined &&
        !isDirectory(inode) &&
        sameContent(twin, inode) &&
        sameAttributes(twin, inode)
      );
    };
    const diff = new ListDiff(
      volume.nodes,
      { older: ignored.finish(), newer: versioned.finish() },
      'key',
      () => false,
    );
    for (let found = diff.next(); found; found = diff.next()) {
      const inode =
        found.older && found.newer && !isPlaceholder.has(found.newer.key) && versioned.inode(found.newer.key);
      if (inode && !isStillLinked(inode)) this.renumber(inode);
    }
  }

  private renumber(inode: Inode): void {
    const number = this.volume.allocateInode();
    this.versioned.renumber(inode.number, number);
    if (isDirectory(inode)) this.renumbered.set(inode.number, number);
  }

  /** Two placeholders may swap their numbers, so all that change are taken out before any is put back. */
  private writePlaceholders(): void {
    const { ignored, placeholders } = this;
    const { names } = this.volume;
    const lists = placeholders.map(({ inode }) => ignored.inode(inode.number).content);
    const changed = placeholders.filter(({ inode, number, isEmpty }) => isEmpty || number !== inode.number);
    for (const { inode } of changed) ignored.set(inode.number, undefined);
    for (const [index, placeholder] of placeholders.entries()) {
      if (placeholder.isEmpty) continue;
      const { inode, number, name, parent, entries } = placeholder;
      let content = lists[index];
      for (const child of placeholder.children) {
        if (child.isEmpty) content = names.remove(content, child.name);
        else if (child.number !== child.inode.number)
          content = names.put(content, { name: child.name, target: child.number, type: FileType.directory });
      }
      const subdirectories =
        entries.filter(({ type }) => type === FileType.directory).length +
        placeholder.children.filter(({ isEmpty, folder }) => !isEmpty && !folder).length;
      const places = [{ parent: parent?.number ?? ROOT, name }];
      const device = placeholder.folder ? FolderRole.placeholder : FolderRole.leftover;
      // If the placeholder becomes a leftover folder later, it must allow no more than its folder did.
      const { mode, uid, gid, xattrs } = placeholder.folder ?? inode;
      ignored.set(number, {
        ...inode,
        mode,
        uid,
        gid,
        xattrs,
        number,
        places,
        device,
        content,
        subdirectories,
      });
    }
    const moved = new Map(changed.map(({ inode, number }) => [inode.number, number]));
    for (const target of new Set(changed.flatMap(({ entries }) => entries.map((entry) => entry.target))))
      ignored.set(target, withParents(ignored.inode(target), moved));
  }
}

/** What an edit has brought into a tree. The ignore rules are applied to these parts, and not to the whole tree. */
export interface Arrivals {
  /** The new names in folders that were there before. */
  readonly places: readonly Place[];
  /** The folders whose rule files have changed. */
  readonly ruleFolders: Iterable<InodeNumber>;
}

/**
 * Returns the ignored tree that goes with `tree`, and `tree` with the changes that this takes. If the
 * ignored tree is damaged, it is left behind, since a rollback is how users get away from damage.
 */
export function fitted(
  volume: EditableVolume,
  tree: Link,
  how: Fitting,
): { tree: Link; ignored?: UnplacedIgnored } {
  const { arrivals, edited } = how;
  const sorter = new Sorter(volume, tree, { keepsIgnored: true, edited });
  try {
    if ((edited ?? volume.ownIgnored)?.tree) new Fit(volume, sorter, how).run();
    volume.rules.forgetScopes();
    for (const folder of arrivals?.ruleFolders ?? []) sorter.review(folder);
    for (const place of arrivals?.places ?? []) {
      const isRuled = sorter.versioned.find(place.parent) && !sorter.scopeOf(place.parent).isEmpty;
      const inode = isRuled && sorter.versioned.at(place);
      if (!inode) continue;
      sorter.store(sorter.find(inode.number) as Inode, 'reviewed');
      if (isDirectory(inode)) sorter.review(inode.number);
    }
    return sorter.finish();
  } catch (error) {
    if (!(error instanceof DamageError) || edited) throw error;
    volume.warn(`the ignored files are hidden until a repair, because ${error.message}`);
    return { tree };
  }
}
