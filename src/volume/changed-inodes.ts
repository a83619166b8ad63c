/** Finds the inodes that differ between two inode tables. */
import { changedLeaves } from '../flexlist/diff.js';
import { rankOf, type List } from '../flexlist/node.js';
import type { LeafSource } from '../format/cipher.js';
import { inodeOf, isDirectory, isFile, type Inode, type Place } from '../format/inode.js';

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
