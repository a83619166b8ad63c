import { createHash, type Hash } from 'node:crypto';
import type { Binary } from '../encoding/bytes.js';
import { showName } from '../encoding/text.js';
import type { Link, List } from '../flexlist/node.js';
import { headerOf, parentsOf, type GitObject } from '../format/git.js';
import {
  ROOT,
  inodeLeaf,
  isDirectory,
  newInode,
  storableTime,
  typeOf,
  type Inode,
  type Place,
  type Time,
} from '../format/inode.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { findCommit } from '../volume/git-names.js';
import type { Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { WriterToken } from '../volume/writer-token.js';
import type { ObjectInfo, ObjectReader } from './repository.js';
import {
  Unkeepable,
  attributesFor,
  decodeTree,
  entriesIn,
  entryOf,
  kindOf,
  type TreeEntry,
} from './trees.js';

const LIMITS = { commit: 2 ** 20, tag: 2 ** 20, tree: 2 ** 26, blob: 4095 };
const MAX_DEPTH = 1024;

/** A limit is needed because a few small trees that repeat each other can expand to billions of files. */
const MAX_NEW_FILES = 5_000_000;
const UNSAVED_INODES = 4096;

/** Makes a version of each commit, as edits to the version of its first parent. */
export class Importer {
  private readonly trees = new BoundedCache<string, TreeEntry[]>(200_000, (entries) => 1 + entries.length);
  private readonly sizes = new BoundedCache<string, number>(100_000);
  /** File lists by blob id, so that a file that moves or that a merge brings in is not read again. */
  private readonly blobs = new BoundedCache<string, { list: List }>(2000);
  private older!: Tree;
  private table!: Link;
  private time!: Time;
  private unsaved = 0;

  private readonly volume: Volume;

  constructor(
    private readonly token: WriterToken,
    private readonly objects: ObjectReader,
  ) {
    this.volume = token.volume;
  }

  /**
   * Reads a whole object into memory, if it is within `LIMITS`. A blob is read this way only as the target of
   * a symlink.
   */
  async readWhole(id: string, type: keyof typeof LIMITS): Promise<GitObject> {
    let bytes = '';
    await this.stream(id, type, (part, { size }) => {
      if (size > LIMITS[type])
        throw new Unkeepable(
          `the ${type === 'blob' ? 'symlink' : type} ${id} has more than ${LIMITS[type]} bytes`,
        );
      bytes += part.toString('latin1');
    });
    return { id, bytes };
  }

  async add(id: string): Promise<void> {
    const { volume } = this;
    const commit = await this.readWhole(id, 'commit');
    const [parent = volume.versions.get(0)] = parentsOf(commit).map((each) => {
      const version = findCommit(volume, each);
      if (version) return version;
      throw new Unkeepable(
        `the parent ${each} of ${id} is missing, as in a shallow clone; run git fetch --unshallow`,
      );
    });
    this.older = volume.versions.treeOf(parent);
    this.table = parent.tree;
    this.time = storableTime(Number(/> (\d+)/.exec(headerOf(commit, 'committer') ?? '')?.[1] ?? 0), 0);
    const top = { name: '', mode: '40000', id: (headerOf(commit, 'tree') ?? '').toLowerCase() };
    const root = this.older.inode(ROOT);
    if (entryOf(root).id !== top.id) await this.put(root, top, root.places[0], 0);
    this.token.change((transaction) => {
      const { number: target } = transaction.appendChild(parent, {
        tree: this.table,
        cause: 'git',
        program: 'git',
        commit,
      });
      transaction.set({ commits: volume.commitIds.put(volume.head.commits, { name: id, target, type: 0 }) });
    });
  }

  private async stream(
    id: string,
    type: string,
    take: (part: Buffer, info: ObjectInfo) => void | Promise<void>,
  ): Promise<void> {
    const wrong = () => new Unkeepable(`the repository has no sound ${type} ${id}; run git fsck`);
    // cat-file does not check an object against its id, and a wrong one would spoil every clone.
    let hash: Hash | undefined;
    await this.objects.read(id, (part, found) => {
      if (found.type !== type) throw wrong();
      (hash ??= createHash(id.length > 40 ? 'sha256' : 'sha1').update(`${type} ${found.size}\0`)).update(
        part,
      );
      return take(part, found);
    });
    if (hash?.digest('hex') !== id) throw wrong();
  }

  private async entriesOf(id: string): Promise<TreeEntry[]> {
    let entries = this.trees.get(id);
    if (!entries) this.trees.set(id, (entries = decodeTree(id, (await this.readWhole(id, 'tree')).bytes)));
    return entries;
  }

  private async checkSize(id: string, depth: number): Promise<number> {
    if (depth > MAX_DEPTH) throw new Unkeepable(`its folders are nested more than ${MAX_DEPTH} deep`);
    let size = this.sizes.get(id);
    if (size !== undefined) return size;
    size = 0;
    for (const entry of await this.entriesOf(id))
      size += 1 + (kindOf(entry) === 'tree' ? await this.checkSize(entry.id, depth + 1) : 0);
    if (size > MAX_NEW_FILES) throw new Unkeepable(`the tree ${id} has more than ${MAX_NEW_FILES} files`);
    this.sizes.set(id, size);
    return size;
  }

  /**
   * Writes the inode for a tree entry. Updates `old`, which must be of the same kind, or else makes a new
   * one.
   */
  private async put(old: Inode | undefined, entry: TreeEntry, place: Place, depth: number): Promise<Inode> {
    const { editor, nodes } = this.volume;
    const { time } = this;
    const attributes = attributesFor(entry);
    const blank = old ?? {
      ...newInode(this.volume.allocateInode(), attributes.mode, this.older.inode(ROOT)),
      places: [place],
    };
    let inode: Inode = { ...blank, ...attributes, atime: time, mtime: time, ctime: time };
    const kind = old && entryOf(old).id === entry.id ? undefined : kindOf(entry);
    if (kind === 'tree') inode = { ...inode, ...(await this.folder(blank, entry.id, depth)) };
    if (kind === 'file') inode = { ...inode, content: await this.content(blank.content, entry.id) };
    if (kind === 'symlink') inode = { ...inode, target: await this.target(entry) };
    this.table = editor.put(this.table, inodeLeaf(inode, nodes.cipher));
    if (++this.unsaved % UNSAVED_INODES === 0) this.volume.spill(this.table);
    return inode;
  }

  private async folder(
    old: Inode,
    id: string,
    depth: number,
  ): Promise<Pick<Inode, 'content' | 'subdirectories'>> {
    const { names } = this.volume;
    if (!old.content) await this.checkSize(id, depth);
    const before = new Map(
      (this.trees.get(entryOf(old).id) ?? entriesIn(this.older, old)).map((entry) => [entry.name, entry]),
    );
    let { content, subdirectories } = old;
    const remove = (name: Binary): void => {
      const inode = this.older.child(old, name) as Inode;
      for (const gone of this.older.walk(inode, name)) {
        if (kindOf(entryOf(gone.inode)) === 'file')
          this.blobs.set(entryOf(gone.inode).id, { list: gone.inode.content });
        this.table = this.volume.editor.remove(this.table, gone.inode.number) as Link;
      }
      content = names.remove(content, name);
      subdirectories -= Number(isDirectory(inode));
      before.delete(name);
    };
    const entries = await this.entriesOf(id);
    const after = new Map(entries.map((entry) => [entry.name, entry]));
    for (const was of before.values()) {
      const now = after.get(was.name);
      if (!now || (now.mode !== was.mode && kindOf(now) !== kindOf(was))) remove(was.name);
    }
    for (const entry of entries) {
      const { name } = entry;
      const was = before.get(name);
      if (was?.id === entry.id && was.mode === entry.mode) continue;
      const inode = await this.put(
        was && this.older.child(old, name),
        entry,
        { parent: old.number, name },
        depth + 1,
      );
      if (was) continue;
      content = names.put(content, { name, target: inode.number, type: typeOf(inode) });
      subdirectories += Number(isDirectory(inode));
    }
    return { content, subdirectories };
  }

  private async content(old: List, id: string): Promise<List> {
    const { volume } = this;
    const known = this.blobs.get(id);
    if (known) return known.list;
    const delta = volume.rewriteFile(old);
    await this.stream(id, 'blob', (part) => {
      delta.write(part);
      return volume.pressure();
    });
    const list = delta.finish();
    this.blobs.set(id, { list });
    return list;
  }

  private async target({ id, name }: TreeEntry): Promise<Binary> {
    const { bytes } = await this.readWhole(id, 'blob');
    if (bytes === '' || bytes.includes('\0'))
      throw new Unkeepable(`the symlink ${showName(name)} has a target that no symlink can have`);
    return bytes;
  }
}
