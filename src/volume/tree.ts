import type { Binary } from '../encoding/bytes.js';
import type { Link, List } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import type { LeafSource } from '../format/cipher.js';
import { ROOT, inodeOf, isDirectory, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { DamageError } from '../util/errors.js';
import type { NameLists } from './name-lists.js';

/** Names from the volume's root, joined by slashes. The root itself is the empty string. */
export type Path = Binary;

export function joinPath(parent: Path, name: Binary): Path {
  return parent === '' ? name : `${parent}/${name}`;
}

export function splitPath(path: Path): Binary[] {
  return path === '' ? [] : path.split('/');
}

export function parentPath(path: Path): Path {
  return path.slice(0, Math.max(0, path.lastIndexOf('/')));
}

export function baseName(path: Path): Binary {
  return path.slice(path.lastIndexOf('/') + 1);
}

/** True if `path` is `ancestor` or lies under it. */
export function isWithin(path: Path, ancestor: Path): boolean {
  return ancestor === '' || path === ancestor || (path.startsWith(ancestor) && path[ancestor.length] === '/');
}

export type DirectoryPaths = BoundedCache<InodeNumber, Path>;

export function newDirectoryPaths(): DirectoryPaths {
  return new BoundedCache(1 << 20, (path) => 64 + path.length);
}

/** Looks up names and paths among some inodes. A stored tree, an inode table that is being edited and a draft differ only in `find`. */
export abstract class InodeReader {
  constructor(readonly names: NameLists) {}

  abstract find(number: InodeNumber): Inode | undefined;

  /** True if an inode's name at a place is ignored. A version has no such names. */
  isIgnored(_number: InodeNumber, _place: Place): boolean {
    return false;
  }

  /** As `find`, for an inode that this tree refers to. Throws `DamageError` if it is missing. */
  inode(number: InodeNumber): Inode {
    const inode = this.find(number);
    if (!inode) throw new DamageError(`inode ${number} is missing`);
    return inode;
  }

  child(directory: Inode | undefined, name: Binary): Inode | undefined {
    const entry = directory && isDirectory(directory) ? this.names.findInFolder(directory, name) : undefined;
    return entry && this.inode(entry.target);
  }

  at({ parent, name }: Place): Inode | undefined {
    return this.child(this.find(parent), name);
  }

  /** The inode at a path, or undefined. Symlinks are not followed. */
  resolve(path: Path): Inode | undefined {
    let inode: Inode | undefined = this.inode(ROOT);
    for (const name of splitPath(path)) inode = this.child(inode, name);
    return inode;
  }
}

/** The whole tree at one version. */
export class Tree extends InodeReader {
  constructor(
    readonly nodes: LeafSource,
    names: NameLists,
    readonly root: Link,
    /** A cache of directory paths. Trees may share one if no directory has moved between them. */
    private paths?: DirectoryPaths,
  ) {
    super(names);
  }

  /** The table of the ignored files that the tree shows. Only a drive has one. */
  get ignoredRoot(): List {
    return undefined;
  }

  find(number: InodeNumber): Inode | undefined {
    const leaf = findKey(this.nodes, this.root, number);
    return leaf && inodeOf(leaf, this.nodes.cipher);
  }

  pathAt({ parent, name }: Place): Path {
    const paths = (this.paths ??= newDirectoryPaths());
    const below: Inode[] = [];
    let path: Path | undefined;
    while ((path = parent === ROOT ? '' : paths.get(parent)) === undefined) {
      const directory = this.inode(parent);
      below.push(directory);
      parent = directory.places[0].parent;
    }
    for (const { number, places } of below.reverse())
      paths.set(number, (path = joinPath(path, places[0].name)));
    return joinPath(path, name);
  }

  /** `inode` at `path`, then all that lies under it, each directory before its entries. */
  *walk(inode: Inode, path: Path): Generator<{ path: Path; inode: Inode }> {
    yield { path, inode };
    const stack = isDirectory(inode) ? [{ path, entries: this.names.entriesOfFolder(inode) }] : [];
    while (stack.length > 0) {
      const top = stack[stack.length - 1];
      const next = top.entries.next();
      if (next.done) {
        stack.pop();
        continue;
      }
      const child = { path: joinPath(top.path, next.value.name), inode: this.inode(next.value.target) };
      yield child;
      if (isDirectory(child.inode))
        stack.push({ path: child.path, entries: this.names.entriesOfFolder(child.inode) });
    }
  }
}
