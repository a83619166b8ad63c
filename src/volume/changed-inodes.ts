/** Finds the inodes that differ between two inode tables, and their paths. */
import { changedLeaves } from '../flexlist/diff.js';
import { Leaf, rankOf, type List } from '../flexlist/node.js';
import type { LeafSource } from '../format/cipher.js';
import { inodeOf, isDirectory, isFile, type Inode, type Place } from '../format/inode.js';
import { IdSet } from '../util/id-set.js';
import type { Path, Tree } from './tree.js';

const SIDES = ['older', 'newer'] as const;

/** One inode in two versions. It may be missing from either. */
export interface InodeChange {
  readonly older: Inode | undefined;
  readonly newer: Inode | undefined;
}

export function* changedInodes(
  nodes: LeafSource,
  trees: { older: List; newer: List },
): Generator<InodeChange> {
  for (const { older, newer } of changedLeaves(nodes, trees)) {
    yield { older: older && inodeOf(older, nodes.cipher), newer: newer && inodeOf(newer, nodes.cipher) };
  }
}

/** As `changedInodes`, for two trees that may be drives. Each inode is as its drive shows it. */
export function* changesBetween(older: Tree | undefined, newer: Tree): Generator<InodeChange> {
  const tables = { older: older?.root, newer: newer.root };
  const ignored = { older: older?.ignoredRoot, newer: newer.ignoredRoot };
  if (!ignored.older && !ignored.newer) {
    yield* changedInodes(newer.nodes, tables);
    return;
  }
  const seen = new IdSet();
  for (const lists of [tables, ignored]) {
    for (const pair of changedLeaves(newer.nodes, lists)) {
      const { key } = (pair.older ?? pair.newer) as Leaf;
      if (seen.add(key)) yield { older: older?.find(key), newer: newer.find(key) };
    }
  }
}

/** The places of `inode` that `other` does not have. */
export function placesOnlyIn(inode: Inode | undefined, other: Inode | undefined): readonly Place[] {
  if (!inode || !other) return inode?.places ?? [];
  const same = ({ parent, name }: Place, index: number) =>
    parent === other.places[index]?.parent && name === other.places[index].name;
  if (inode.places.every(same)) return [];
  const known = new Set(other.places.map(({ parent, name }) => `${parent}/${name}`));
  return inode.places.filter(({ parent, name }) => !known.has(`${parent}/${name}`));
}

/** True if a directory was moved or removed, which changes the path of everything in it. */
export function displacesDirectory({ older, newer }: InodeChange): boolean {
  return older !== undefined && isDirectory(older) && placesOnlyIn(older, newer).length > 0;
}

export function fileBytes(inode: Inode | undefined): number {
  return inode && isFile(inode) ? rankOf(inode.content) : 0;
}

/** A name of a changed inode, in the older or the newer tree. */
export interface ChangedPath {
  readonly side: 'older' | 'newer';
  readonly path: Path;
  readonly inode: Inode;
  readonly change: InodeChange;
  /** True if the inode does not have this name on the other side. */
  readonly isOneSided: boolean;
}

/** Turns changed inodes into paths. What lies in a moved folder is left out, since its inodes have not changed. */
export function* changedPaths(
  trees: { older: Tree | undefined; newer: Tree },
  changes: Iterable<InodeChange> = changesBetween(trees.older, trees.newer),
): Generator<ChangedPath> {
  for (const change of changes) {
    for (const side of SIDES) {
      const [tree, inode] = [trees[side], change[side]];
      if (!tree || !inode) continue;
      const oneSided = new Set(placesOnlyIn(inode, side === 'older' ? change.newer : change.older));
      for (const place of inode.places)
        yield { side, path: tree.pathAt(place), inode, change, isOneSided: oneSided.has(place) };
    }
  }
}
