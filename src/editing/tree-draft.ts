import type { Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { decodeName } from '../encoding/text.js';
import { seal } from '../flexlist/codec.js';
import { type Link, linkTo, sameList } from '../flexlist/node.js';
import { isAclName } from '../format/acl.js';
import { NO_IGNORED, type Joined, joined, roleOf, FolderRole, type Ignored } from '../format/ignored.js';
import {
  hasPlace,
  type Inode,
  inodeLeaf,
  isDirectory,
  now,
  type Place,
  ROOT,
  samePlace,
} from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { UnableError, unlessDamaged } from '../util/errors.js';
import { IdSet } from '../util/id-set.js';
import type { Job } from '../util/job.js';
import { Drive } from '../volume/drive.js';
import { holdsRules } from '../volume/ignore-rules/patterns.js';
import { InodeTable } from '../volume/inode-table.js';
import type { NewVersion } from '../volume/interfaces.js';
import type { Preview } from '../volume/transaction.js';
import { InodeReader, joinPath, type Path, splitPath, Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';

/**
 * Edited inodes go into the table this many at a time, which bounds both memory and the length of one step.
 */
const BATCH = 128;

/** A tree with nothing but the root folder of another. */
export function emptyTreeLike({ nodes, names }: Volume, tree: Tree): Tree {
  const root = linkTo(
    inodeLeaf({ ...tree.inode(ROOT), content: undefined, subdirectories: 0 }, nodes.cipher),
  );
  seal(root, sha256);
  return new Tree(nodes, names, root);
}

/** What a draft starts from: a volume, a snapshot, or an earlier state. */
export interface DraftBase {
  readonly tip: Version;
  readonly drive: Drive;
}

/**
 * A private copy of a drive, which can be edited while the mount is in use. Nobody sees the draft until it is committed, so
 * editing it may be slow, and may be abandoned at any point.
 *
 * A name stays versioned or ignored as it was, and a new one is versioned unless the caller says otherwise. The commit then
 * applies the ignore rules to the new versioned names.
 */
export class TreeDraft extends InodeReader {
  /** How many edits of inodes there have been. */
  edits = 0;
  private coversIgnored = false;
  private readonly arrivals = { places: [] as Place[], ruleFolders: new Set<InodeNumber>() };
  private readonly versioned: InodeTable;
  private readonly ignored: InodeTable;
  private readonly tables: readonly InodeTable[];
  /** The sizes at the start, to which the tables' growth adds. */
  private readonly start: { logicalBytes: number; count: number; bytes: number };
  private parent: DraftBase;
  /** The folders that the draft has made. */
  private readonly created = new IdSet();
  /** New inodes that have no name yet, and so are in neither table. */
  private readonly nameless = new Map<InodeNumber, Inode>();
  /** For each inode that is being moved, how many names it is waiting for. */
  private readonly moving = new Map<InodeNumber, number>();

  constructor(
    readonly volume: Volume,
    { tip, drive, ownIgnored }: DraftBase & { readonly ownIgnored?: Ignored } = volume,
  ) {
    super(volume.names);
    this.parent = { tip, drive };
    this.versioned = new InodeTable(volume, drive.root, BATCH);
    this.ignored = new InodeTable(volume, drive.ignoredRoot, BATCH);
    this.tables = [this.versioned, this.ignored];
    const { count, bytes } = ownIgnored ?? NO_IGNORED;
    this.start = { logicalBytes: tip.logicalBytes, count, bytes };
  }

  /** The state that the draft is based on. Its tip will be the draft's parent. */
  get base(): DraftBase {
    return this.parent;
  }

  get logicalBytes(): number {
    return this.start.logicalBytes + this.versioned.growth.bytes;
  }

  /** Says that the edit takes the ignored files into account, so that an ignored journal is known to fit its database. */
  coverIgnored(): void {
    this.coversIgnored = true;
  }

  /** Makes `newer` the base. Call this once the changes from `base` to `newer` have been applied to the draft. */
  follow(newer: DraftBase): void {
    this.parent = newer;
  }

  find(number: InodeNumber): Joined | undefined {
    const inode = this.nameless.get(number) ?? this.versioned.find(number);
    return joined(inode, inode ? unlessDamaged(() => this.ignored.find(number)) : this.ignored.find(number));
  }

  override isIgnored(number: InodeNumber, place: Place): boolean {
    const inode = this.copyIn(this.ignored, number);
    return inode !== undefined && roleOf(inode) === FolderRole.ignored && hasPlace(inode, place);
  }

  pathAt(place: Place): Path {
    return [...this.placesAbove(place)]
      .map(({ name }) => name)
      .reverse()
      .join('/');
  }

  /** True if a place lies in a folder, at any depth. */
  isInside(place: Place, folder: InodeNumber): boolean {
    for (const { parent } of this.placesAbove(place)) if (parent === folder) return true;
    return false;
  }

  namesIn(folder: InodeNumber): Iterable<{ name: Binary; target: InodeNumber }> {
    return this.names.entriesOfFolder(this.inode(folder));
  }

  isMoving(number: InodeNumber): boolean {
    return this.moving.has(number);
  }

  /** Changes an inode's attributes, or a file's content. Its places stay, and so do a folder's names. */
  update(number: InodeNumber, changes: Partial<Inode>): void {
    for (const table of this.tables) {
      const copy = this.copyIn(table, number);
      if (!copy) continue;
      const { mode, uid, gid, atime, mtime, ctime, xattrs, content } = { ...copy, ctime: now(), ...changes };
      const attributes = { mode, uid, gid, atime, mtime, ctime, xattrs };
      this.store(table, { ...copy, ...attributes, content: isDirectory(copy) ? copy.content : content });
    }
  }

  /** Copies an inode, with no name yet. A folder starts empty. */
  create(like: Inode, number = this.volume.allocateInode()): InodeNumber {
    const empty = isDirectory(like) && { content: undefined, ignoredNames: undefined, device: 0 };
    if (empty) this.created.add(number);
    this.nameless.set(number, { ...like, ...empty, number, places: [], subdirectories: 0 });
    return number;
  }

  /** Links an inode at a place, which must be free. A folder that exists stays versioned or ignored as it is. */
  attach(place: Place, number: InodeNumber, isIgnored = false): void {
    const inode = this.inode(number);
    const copies = this.tables.filter((table) => this.copyIn(table, number));
    const wasIgnored = this.copyIn(this.ignored, number)?.places.length === 0;
    const own = isIgnored || wasIgnored ? this.ignored : this.versioned;
    const tables = isDirectory(inode) && copies.length > 0 ? copies : [own];
    this.nameless.delete(number);
    for (const table of tables) {
      this.link(table, place, { ...(table.find(number) ?? { ...inode, places: [] }), ctime: now() });
      if (table === tables[0]) this.touch(table, place.parent);
    }
    if (tables[0] === this.versioned && !this.created.has(place.parent)) this.arrivals.places.push(place);
    const awaited = (this.moving.get(number) ?? 1) - 1;
    if (awaited > 0) this.moving.set(number, awaited);
    else this.moving.delete(number);
    this.dropIfUnlinked(number);
  }

  /** Takes a name away, and keeps its inode for `attach` to give it another. */
  detach(place: Place): void {
    const number = this.takeName(place, this.tables);
    this.moving.set(number, (this.moving.get(number) ?? 0) + 1);
  }

  /** Removes a name, and with its last name the inode. A folder that has ignored files stays for their sake, but in no version. */
  unlink(place: Place): void {
    const { ignoredNames }: Joined = this.at(place) as Inode;
    this.dropIfUnlinked(this.takeName(place, ignoredNames ? [this.versioned] : this.tables));
  }

  /** Gives an inode another number, unless it is gone or that number is in use. */
  renumber(old: InodeNumber, number: InodeNumber): void {
    if (!this.find(old) || this.find(number)) return;
    for (const table of this.tables) if (this.copyIn(table, old)) table.renumber(old, number);
  }

  /** Gives up waiting for a new name for an inode that has been detached. */
  drop(number: InodeNumber): void {
    this.moving.delete(number);
    this.dropIfUnlinked(number);
  }

  /** Removes a name and all that lies under it. With `keepsIgnored`, the ignored files stay, with the folders above them. */
  async removeAll(top: Place, job: Job, { keepsIgnored = false } = {}): Promise<void> {
    const reader = keepsIgnored ? this.versioned : this;
    for (const stack = reader.at(top) ? [top] : []; stack.length > 0;) {
      const inode = reader.at(stack[stack.length - 1]) as Inode;
      const [entry] = isDirectory(inode) ? this.names.entriesOfFolder(inode) : [];
      if (entry) stack.push({ parent: inode.number, name: entry.name });
      else this.unlink(stack.pop() as Place);
      if (job.shouldYield) await job.yield();
    }
  }

  /** Makes a file ignored, or a file or folder versioned. Only the rules make a versioned folder ignored. */
  setIgnored(place: Place, isIgnored: boolean): void {
    const inode = this.at(place) as Inode;
    if (isDirectory(inode)) return isIgnored ? undefined : this.addFolder(this.versioned, inode.number);
    if (this.isIgnored(inode.number, place) === isIgnored) return;
    const table = isIgnored ? this.ignored : this.versioned;
    this.takeName(place, this.tables);
    this.link(table, place, table.find(inode.number) ?? { ...inode, places: [] });
    this.dropIfUnlinked(inode.number);
    if (!isIgnored) this.arrivals.places.push(place);
  }

  /** Returns the draft as it is now, with its hashes computed. Every inode must have a name. */
  finish(): Drive {
    if (this.nameless.size + this.moving.size > 0) throw new Error('an inode of a draft has no name');
    const [root, ignored] = this.tables.map((table) => table.finish());
    for (const list of [root, ignored]) if (list) seal(list, sha256);
    return new Drive(new Tree(this.volume.nodes, this.names, root as Link), ignored);
  }

  /** Appends the draft to a transaction whose drive is the draft's base. */
  appendTo(transaction: Preview, next: Omit<NewVersion, 'tree'>): Version | undefined {
    const { root, ignoredRoot: tree } = this.finish();
    const {
      start,
      arrivals,
      ignored: { growth },
    } = this;
    const isEdited = !sameList(tree, transaction.ignoredTree) && !transaction.drive.hidesIgnored;
    const edited = isEdited
      ? { tree, count: start.count + growth.count, bytes: start.bytes + growth.bytes }
      : undefined;
    return transaction.append(
      { ...next, tree: root },
      { edited, arrivals, guardsDatabases: !this.coversIgnored },
    );
  }

  /** A place, that of its folder, and so on up to the root or to a folder that has no name. */
  private *placesAbove(place: Place): Generator<Place> {
    for (
      let at: Place | undefined = place;
      at;
      at = at.parent === ROOT ? undefined : this.inode(at.parent).places.at(0)
    )
      yield at;
  }

  /** Damage to the ignored tree must not stop the edit of a versioned file. */
  private copyIn(table: InodeTable, number: InodeNumber): Inode | undefined {
    return table === this.ignored ? unlessDamaged(() => table.find(number)) : table.find(number);
  }

  private link(table: InodeTable, place: Place, copy: Inode): void {
    this.addFolder(table, place.parent);
    table.enter(place, copy);
    this.store(table, { ...copy, places: [...copy.places, place] });
  }

  /** Gives a table a folder that only the other has, and those above it. The one in the ignored table is then a placeholder. */
  private addFolder(table: InodeTable, number: InodeNumber): void {
    if (table.find(number)) return;
    const isIgnored = table === this.ignored;
    const folder = (isIgnored ? this.versioned : this.ignored).inode(number);
    const device = isIgnored ? FolderRole.placeholder : 0;
    const copy = { ...folder, device, content: undefined, subdirectories: 0 };
    const place = number === ROOT ? undefined : folder.places.at(0);
    if (place) this.link(table, place, { ...copy, places: [] });
    else this.store(table, copy);
    if (isIgnored) return;
    this.store(this.ignored, { ...folder, device: FolderRole.placeholder });
    if (place) this.arrivals.places.push(place);
  }

  private takeName(place: Place, from: readonly InodeTable[]): InodeNumber {
    const { number } = this.at(place) as Inode;
    const tables = from.filter((table) => hasPlace(this.copyIn(table, number), place));
    for (const table of tables) {
      const copy = table.inode(number);
      table.leave(place, copy);
      this.store(table, {
        ...copy,
        places: copy.places.filter((each) => !samePlace(each, place)),
        ctime: now(),
      });
    }
    this.touch(tables[0], place.parent);
    return number;
  }

  private dropIfUnlinked(number: InodeNumber): void {
    for (const table of this.moving.has(number) ? [] : this.tables)
      if (this.copyIn(table, number)?.places.length === 0) table.set(number, undefined);
  }

  private touch(table: InodeTable, folder: InodeNumber): void {
    const time = now();
    this.store(table, { ...table.inode(folder), mtime: time, ctime: time });
  }

  private store(table: InodeTable, inode: Inode): void {
    this.edits++;
    table.set(inode.number, inode);
    for (const { parent, name } of inode.places) if (holdsRules(name)) this.arrivals.ruleFolders.add(parent);
  }
}

/**
 * Creates the missing folders of a path, each with the owner and mode of its parent. `made` has those for which `oldAt` finds
 * a folder, whose attributes the caller can give them once they are filled. In an ignored folder they are ignored too.
 */
export function makeFolders(
  draft: TreeDraft,
  path: Path,
  oldAt: (path: Path) => Inode | undefined = () => undefined,
) {
  const made: { number: InodeNumber; old: Inode }[] = [];
  let folder = draft.inode(ROOT);
  let at: Path = '';
  for (const name of splitPath(path)) {
    at = joinPath(at, name);
    const place = { parent: folder.number, name };
    if (!draft.at(place)) {
      const old = oldAt(at);
      // Without its ACL, the parent's mode would open the new folder to the whole group.
      const xattrs = folder.xattrs.filter(({ name }) => isAclName(name));
      const number = draft.create({ ...folder, xattrs, atime: now(), mtime: now() });
      draft.attach(place, number, draft.isIgnored(folder.number, folder.places[0]));
      if (old && isDirectory(old)) made.push({ number, old });
    }
    folder = draft.at(place) as Inode;
    if (!isDirectory(folder))
      throw new UnableError(`${decodeName(at)} is not a folder; move it, or use --to`);
  }
  return { parent: folder.number, made };
}
