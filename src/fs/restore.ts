import { decodeName } from '../encoding/text.js';
import { UnableError } from '../errors.js';
import { ROOT, isDirectory, now, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { sameAttributes, sameContent } from '../volume/history/tree-diff.js';
import { baseName, joinPath, parentPath, splitPath, type Path, type Tree } from '../volume/tree.js';
import type { LiveInode } from './live-inode.js';
import type { LiveTree } from './live-tree.js';
import { Namespace } from './namespace.js';

/** A restore of more inodes than this takes several versions, to bound its memory. */
const INODES_PER_VERSION = 100_000;

export interface RestoreRequest {
  readonly from: Version;
  readonly path: Path;
  readonly to: Path;
}

/**
 * Makes one path of the live tree what a path was in an old version. Files take over the old lists, so no data
 * moves. A file that is in the way is changed in place where it can be, so its open descriptors follow.
 */
export class Restore {
  private readonly namespace: Namespace;
  private readonly source: Tree;
  /** The live inodes of old ones that have several names. */
  private readonly linked = new Map<InodeNumber, InodeNumber>();

  constructor(
    private readonly live: LiveTree,
    private readonly request: RestoreRequest,
  ) {
    this.namespace = new Namespace(live);
    this.source = live.volume.versions.treeOf(request.from);
  }

  run(): void {
    const { from, path, to } = this.request;
    const top = this.source.resolve(path);
    if (!top)
      throw new UnableError(
        `version ${from.number} has no ${decodeName(path)}; flexfs log lists its versions`,
      );
    // Damage should be found before anything has changed.
    for (const walk = this.source.walk(top, path); !walk.next().done;);
    const parent = this.makeParents(parentPath(to));
    try {
      const first =
        to === '' ? this.live.get(ROOT) : this.place({ parent: parent.number, name: baseName(to) }, top);
      const directories = isDirectory(top) ? [{ old: top, number: first.number }] : [];
      for (let next = directories.pop(); next; next = directories.pop()) {
        const { old, number } = next;
        this.removeEntries(number, (name) => !this.source.names.find(old.content, name));
        for (const { name, target } of this.source.names.entries(old.content)) {
          const child = this.source.inode(target);
          const placed = this.place({ parent: number, name }, child);
          if (isDirectory(child)) directories.push({ old: child, number: placed.number });
          if (this.live.changeCount >= INODES_PER_VERSION) this.commit();
        }
        this.assign(this.live.get(number), old);
      }
    } finally {
      this.commit();
    }
  }

  private commit(): void {
    this.live.commit('restore', 'flexfs', this.request.from.number);
  }

  /** A missing parent comes back with the owner and mode that it had, or else those of the folder above it. */
  private makeParents(path: Path): LiveInode {
    let directory = this.live.get(ROOT);
    let at: Path = '';
    for (const name of splitPath(path)) {
      at = joinPath(at, name);
      const place = { parent: directory.number, name };
      const old = this.source.resolve(at);
      const like = old && isDirectory(old) ? old : directory;
      directory =
        this.namespace.find(place) ?? this.namespace.create(place, { mode: like.mode }, { ...like, pid: 0 });
      if (!isDirectory(directory))
        throw new UnableError(`${decodeName(at)} is not a folder; move it, or use --to`);
    }
    return directory;
  }

  /** Puts an inode of the old one's type at a place, and unless it is a directory, gives it the old state. */
  private place(place: Place, old: Inode): LiveInode {
    let present = this.namespace.find(place);
    const twin = this.linked.get(old.number);
    if (present && present.number === twin) return present;
    // Changing a file in place would change its other names too.
    const unchanged =
      present?.number === old.number && sameContent(present, old) && sameAttributes(present, old);
    if (
      present &&
      (twin !== undefined ||
        typeOf(present) !== typeOf(old) ||
        (present.places.length > 1 && !unchanged) ||
        present.target !== old.target ||
        present.device !== old.device)
    ) {
      this.remove(place, present);
      present = undefined;
    }
    if (twin !== undefined) {
      this.namespace.link(place, this.live.get(twin));
      return this.live.get(twin);
    }
    const inode = present ?? this.namespace.create(place, old, { ...old, pid: 0 });
    if (!isDirectory(old)) this.assign(inode, old);
    if (old.places.length > 1) this.linked.set(old.number, inode.number);
    return inode;
  }

  private assign(inode: LiveInode, old: Inode): void {
    const content = isDirectory(old) ? inode.content : old.content;
    if (sameContent(inode, old) && sameAttributes(inode, { ...old, content })) return;
    const { mode, uid, gid, atime, mtime, xattrs } = old;
    Object.assign(inode, { mode, uid, gid, atime, mtime, xattrs, content, ctime: now() });
    this.live.change(inode);
  }

  private removeEntries(parent: InodeNumber, unwanted: (name: string) => boolean): void {
    for (const { name, target } of this.source.names.entries(this.live.get(parent).content)) {
      if (unwanted(name)) this.remove({ parent, name }, this.live.get(target));
    }
  }

  private remove(top: Place, inode: Inode): void {
    const stack = [{ place: top, number: inode.number }];
    while (stack.length > 0) {
      const { place, number } = stack[stack.length - 1];
      const next = this.live.get(number);
      const [entry] = isDirectory(next) ? this.source.names.entries(next.content) : [];
      if (entry) {
        stack.push({ place: { parent: number, name: entry.name }, number: entry.target });
      } else {
        this.namespace.remove(place, isDirectory(next));
        stack.pop();
      }
    }
  }
}
