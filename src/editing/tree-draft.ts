import type { Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { decodeName } from '../encoding/text.js';
import { seal } from '../flexlist/codec.js';
import { type Link, linkTo } from '../flexlist/node.js';
import { isAclName } from '../format/acl.js';
import {
  type Inode,
  inodeLeaf,
  isDirectory,
  now,
  type Place,
  ROOT,
  samePlace,
  typeOf,
} from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { UnableError } from '../util/errors.js';
import { IdSet } from '../util/id-set.js';
import type { Job } from '../util/job.js';
import { fileBytes } from '../volume/changed-inodes.js';
import { RULE_FILE } from '../volume/ignore-rules/patterns.js';
import { InodeTable } from '../volume/inode-table.js';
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

/**
 * A private copy of a version's tree, which can be edited while the mount is in use. Nobody sees the draft
 * until it is committed, so editing it may be slow, and may be abandoned at any point.
 */
export class TreeDraft extends InodeReader {
  logicalBytes: number;
  /** How many edits of inodes there have been. */
  edits = 0;
  readonly arrivals = { places: [] as Place[], ruleFolders: new Set<InodeNumber>() };
  private readonly table: InodeTable;
  /** The folders that the draft has made. */
  private readonly created = new IdSet();
  /** Inodes that have no name just now, because they are new or being moved. */
  private readonly nameless = new Map<InodeNumber, Inode>();
  /** For each inode that is being moved, how many names it is waiting for. */
  private readonly moving = new Map<InodeNumber, number>();

  constructor(
    readonly volume: Volume,
    private parent: Version,
  ) {
    super(volume.names);
    this.table = new InodeTable(volume, parent.tree, BATCH);
    this.logicalBytes = parent.logicalBytes;
  }

  /** The version that the draft is based on, and that will be its parent. */
  get base(): Version {
    return this.parent;
  }

  /**
   * Makes `newer` the base. Call this once the changes from `base` to `newer` have been applied to the draft.
   */
  follow(newer: Version): void {
    this.parent = newer;
  }

  find(number: InodeNumber): Inode | undefined {
    return this.nameless.get(number) ?? this.table.find(number);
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
    return this.volume.names.entries(this.inode(folder).content);
  }

  isMoving(number: InodeNumber): boolean {
    return this.moving.has(number);
  }

  /** Stores an inode exactly as it is given. */
  put(inode: Inode): void {
    this.replace(inode.number, inode);
  }

  update(number: InodeNumber, changes: Partial<Inode>): void {
    this.put({ ...this.inode(number), ...changes, ctime: now() });
  }

  /** Copies an inode under a new number, with no name yet. A folder starts empty. */
  create(like: Inode): InodeNumber {
    const number = this.volume.allocateInode();
    const empty = isDirectory(like) && { content: undefined, device: 0 };
    if (empty) this.created.add(number);
    this.put({ ...like, ...empty, number, places: [], subdirectories: 0, ctime: now() });
    return number;
  }

  /** Links an inode at a place, which must be free. */
  attach(place: Place, number: InodeNumber): void {
    const inode = this.inode(number);
    this.update(number, { places: [...inode.places, place] });
    this.editNames(place, inode, 1);
    if (!this.created.has(place.parent)) this.arrivals.places.push(place);
    const awaited = (this.moving.get(number) ?? 1) - 1;
    if (awaited > 0) this.moving.set(number, awaited);
    else this.moving.delete(number);
  }

  /** Takes a name away, and keeps its inode for `attach` to give it another. */
  detach(place: Place): void {
    const number = this.takeName(place);
    this.moving.set(number, (this.moving.get(number) ?? 0) + 1);
  }

  /** Removes a name, and with its last name the inode. A folder must be empty. */
  unlink(place: Place): void {
    const number = this.takeName(place);
    if (this.nameless.has(number) && !this.moving.has(number)) this.drop(number);
  }

  drop(number: InodeNumber): void {
    this.replace(number, undefined);
  }

  /** Removes a name and all that lies under it. */
  async removeAll(top: Place, job: Job): Promise<void> {
    for (const stack = [top]; stack.length > 0;) {
      const inode = this.at(stack[stack.length - 1]) as Inode;
      const [entry] = isDirectory(inode) ? this.namesIn(inode.number) : [];
      if (entry) stack.push({ parent: inode.number, name: entry.name });
      else this.unlink(stack.pop() as Place);
      if (job.shouldYield) await job.yield();
    }
  }

  /** Returns the draft's current tree, with its hashes computed. Every inode must have a name. */
  finish(): Tree {
    if (this.nameless.size > 0) throw new Error('an inode of a draft has no name');
    const root = this.table.finish() as Link;
    seal(root, sha256);
    return new Tree(this.volume.nodes, this.volume.names, root);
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

  private takeName(place: Place): InodeNumber {
    const inode = this.at(place) as Inode;
    this.editNames(place, inode, -1);
    this.update(inode.number, { places: inode.places.filter((each) => !samePlace(each, place)) });
    return inode.number;
  }

  private editNames({ parent, name }: Place, inode: Inode, change: 1 | -1): void {
    const { names } = this.volume;
    const { content, subdirectories } = this.inode(parent);
    this.update(parent, {
      content:
        change > 0
          ? names.put(content, { name, target: inode.number, type: typeOf(inode) })
          : names.remove(content, name),
      subdirectories: subdirectories + (isDirectory(inode) ? change : 0),
      mtime: now(),
    });
  }

  private replace(number: InodeNumber, inode: Inode | undefined): void {
    this.logicalBytes += fileBytes(inode) - fileBytes(this.find(number));
    this.edits++;
    this.nameless.delete(number);
    if (inode?.places.length === 0) this.nameless.set(number, inode);
    else this.table.set(number, inode);
    for (const { parent, name } of inode?.places ?? [])
      if (name === RULE_FILE) this.arrivals.ruleFolders.add(parent);
  }
}

/**
 * Creates the missing folders of a path, each with the owner and mode of its parent. `made` has those for which `oldAt` finds
 * a folder, whose attributes the caller can give them once they are filled.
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
      draft.attach(place, number);
      if (old && isDirectory(old)) made.push({ number, old });
    }
    folder = draft.at(place) as Inode;
    if (!isDirectory(folder))
      throw new UnableError(`${decodeName(at)} is not a folder; move it, or use --to`);
  }
  return { parent: folder.number, made };
}
