import { FileEditor } from '../blocks/file-editor.js';
import { unless } from '../errors.js';
import { ListDiff } from '../flexlist/diff.js';
import { rankOf, type List } from '../flexlist/node.js';
import { ROOT, isDirectory, isFile, now, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { NAME_MAX } from '../format/names.js';
import { diffTrees, sameAttributes, sameContent, type PathChange } from '../volume/history/tree-diff.js';
import { baseName, joinPath, parentPath, splitPath, type Path, type Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { isRefusal } from './errno.js';
import type { LiveInode } from './live-inode.js';
import type { LiveTree } from './live-tree.js';
import { Namespace, RENAME_NOREPLACE } from './namespace.js';

const STEP = 2 ** 20;

function same(a: Inode | undefined, b: Inode | undefined): boolean {
  return a && b ? sameContent(a, b) : a === b;
}

function placeIn(tree: Tree, path: Path): Place {
  return { parent: (tree.resolve(parentPath(path)) as Inode).number, name: baseName(path) };
}

/**
 * Carries what one store changed since a common version into the live tree of another copy of the volume. Where both
 * have changed a file, the live one stays, and the carried one is put beside it.
 */
export class Carry {
  /** The paths that both changed, and where the carried file went. */
  readonly conflicts: { path: Path; keptAs?: Path }[] = [];
  private readonly namespace: Namespace;
  /** The live inodes of carried ones that have several names. */
  private readonly linked = new Map<InodeNumber, InodeNumber>();

  constructor(
    private readonly live: LiveTree,
    private readonly from: Volume,
  ) {
    this.namespace = new Namespace(live);
  }

  /** Returns how many paths there were to carry. Without a common version, all of `ours` counts as new. */
  run(common: Tree | undefined, ours: Tree): number {
    const changes: PathChange[] = common
      ? diffTrees({ older: common, newer: ours }, { under: '', expand: true }).changes
      : [...ours.walk(ours.inode(ROOT), '')]
          .slice(1)
          .map(({ path, inode }) => ({ kind: 'added', path, newer: inode }));
    for (const change of common ? diffTrees({ older: common, newer: ours }, { under: '' }).changes : []) {
      if (change.kind === 'renamed') this.move(placeIn(common as Tree, change.from as Path), change);
    }
    const isMoved = ({ kind, path, older }: PathChange) =>
      kind === 'renamed' && this.find(path)?.number === older?.number;
    const gone = changes.filter(
      (change) => change.kind === 'deleted' || (change.kind === 'renamed' && !isMoved(change)),
    );
    const oldPath = ({ kind, path, from }: PathChange) => (kind === 'renamed' ? (from as Path) : path);
    const bases = changes.map((change) =>
      change.kind === 'renamed' && !isMoved(change) ? undefined : change.older,
    );
    for (const change of gone.sort((a, b) => (oldPath(a) < oldPath(b) ? 1 : -1))) {
      this.remove(placeIn(common as Tree, oldPath(change)), change.older as Inode);
    }
    for (const [index, { path, newer }] of changes.entries()) if (newer) this.put(path, bases[index], newer);
    this.live.commit('merge', 'flexfs');
    return changes.length;
  }

  private find(path: Path): LiveInode | undefined {
    let inode: LiveInode | undefined = this.live.get(ROOT);
    for (const name of splitPath(path)) {
      inode = inode && isDirectory(inode) ? this.namespace.find({ parent: inode.number, name }) : undefined;
    }
    return inode;
  }

  /** The other side may have removed the folder. */
  private findAt(place: Place): LiveInode | undefined {
    return unless(isRefusal, () => this.namespace.find(place));
  }

  /** A move takes along what the other side has done to the file, and copies nothing. If it cannot be made, `put` copies. */
  private move(from: Place, { path, older }: PathChange): void {
    if (this.findAt(from)?.number !== older?.number) return;
    unless(isRefusal, () => this.namespace.rename(from, this.placeFor(path), RENAME_NOREPLACE));
  }

  private remove(place: Place, older: Inode): void {
    const theirs = this.findAt(place);
    if (!theirs) return;
    if (!same(theirs, older) || (isDirectory(theirs) && theirs.content))
      this.conflicts.push({ path: this.live.pathAt(place) });
    else this.namespace.remove(place, isDirectory(theirs));
  }

  private put(path: Path, older: Inode | undefined, ours: Inode): void {
    if (path === '') return this.assign(this.live.get(ROOT), ours);
    let place = this.placeFor(path);
    let theirs = this.namespace.find(place);
    const isOursUnchanged = same(older, ours) && !isDirectory(ours);
    if (isOursUnchanged && (!theirs || sameAttributes(older as Inode, ours))) return;
    const isClear =
      !theirs ||
      same(theirs, ours) ||
      isOursUnchanged ||
      (same(theirs, older) && !(isDirectory(theirs) && theirs.content));
    if (!isClear) {
      // A folder's name is settled by its entries, as they are put.
      if (isDirectory(ours)) return;
      place = this.beside(place, () => false);
      this.conflicts.push({ path, keptAs: this.live.pathAt(place) });
      theirs = undefined;
    }
    const twin = this.linked.get(ours.number);
    const isReusable = (inode: LiveInode) =>
      isOursUnchanged ||
      (typeOf(inode) === typeOf(ours) &&
        (twin ?? inode.number) === inode.number &&
        (isFile(inode) ? inode.places.length === 1 || inode.number === ours.number : same(inode, ours)));
    const start = theirs && isFile(theirs) ? theirs.content : undefined;
    if (theirs && !isReusable(theirs)) {
      this.namespace.remove(place, isDirectory(theirs));
      theirs = undefined;
    }
    if (twin !== undefined) return theirs ? undefined : this.namespace.link(place, this.live.get(twin));
    const inode = theirs ?? this.namespace.create(place, ours, { ...ours, pid: 0 });
    if (isFile(ours) && !isOursUnchanged) inode.content = this.copy(ours.content, start);
    if (ours.places.length > 1) this.linked.set(ours.number, inode.number);
    this.assign(inode, ours);
  }

  /** Makes the folders above a path. One whose name a file has taken goes beside that. */
  private placeFor(path: Path): Place {
    let directory = this.live.get(ROOT);
    let at = '';
    for (const name of splitPath(parentPath(path))) {
      let place = { parent: directory.number, name };
      at = joinPath(at, name);
      if (!isDirectory(this.namespace.find(place) ?? directory)) {
        place = this.beside(place, isDirectory);
        if (!this.namespace.find(place)) this.conflicts.push({ path: at, keptAs: this.live.pathAt(place) });
      }
      directory =
        this.namespace.find(place) ??
        this.namespace.create(place, { mode: directory.mode }, { ...directory, pid: 0 });
    }
    return { parent: directory.number, name: baseName(path) };
  }

  private beside({ parent, name }: Place, willDo: (inode: Inode) => boolean): Place {
    for (let number = 1; ; number++) {
      const suffix = `.conflict${number > 1 ? `-${number}` : ''}`;
      const place = { parent, name: name.slice(0, NAME_MAX - suffix.length) + suffix };
      const there = this.namespace.find(place);
      if (!there || willDo(there)) return place;
    }
  }

  private assign(inode: LiveInode, { mode, uid, gid, atime, mtime, xattrs }: Inode): void {
    if (typeOf(inode) !== typeOf({ mode })) return;
    Object.assign(inode, { mode, uid, gid, atime, mtime, xattrs, ctime: now() });
    this.live.change(inode);
  }

  /** The two stores give one id to different rows, so bytes are copied: those in which `list` differs from `start`. */
  private copy(list: List, start: List): List {
    const { files, nodes, store } = this.live.volume;
    const editor = new FileEditor(files, nodes, start);
    editor.resize(rankOf(list));
    const diff = new ListDiff(
      { older: nodes, newer: this.from.nodes },
      { older: start, newer: list },
      'rank',
    );
    for (let found = diff.next(); found; found = diff.next()) {
      const end = found.rank + rankOf(found.newer);
      if (!found.newer) continue;
      if (found.newer.weight < found.newer.rank) editor.punch(found.rank, end);
      for (
        let at = this.from.files.seek(list, found.rank, 'data');
        at < end;
        at = this.from.files.seek(list, at + STEP, 'data')
      ) {
        editor.makeRoom();
        store.stream();
        editor.write(at, this.from.files.bytes(list, at, Math.min(end, at + STEP)));
      }
    }
    return editor.finish();
  }
}
