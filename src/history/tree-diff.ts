/** Compares two trees, and reports the differences by path. */
import { isDirectory, type Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameContent, sameAttributes, sameOwnerAndMode } from '../format/same-inodes.js';
import { changedPaths, displacesDirectory } from '../volume/changed-inodes.js';
import { isWithin, parentPath, type Path, type Tree } from '../volume/tree.js';

export type ChangeKind = 'added' | 'deleted' | 'modified' | 'attributes' | 'renamed';

export interface PathChange {
  readonly kind: ChangeKind;
  readonly path: Path;
  /** Where the file was before, if it was renamed, or moved in from outside the part being compared. */
  readonly from?: Path;
  readonly older?: Inode;
  readonly newer?: Inode;
}

export interface DiffOptions {
  /** Compare only this path and what is under it. */
  readonly under: Path;
  /** List each entry of a moved directory, and not only the directory. */
  readonly expand?: boolean;
  /** Stop looking after about this many paths. */
  readonly limit?: number;
  /** In a Git volume a folder's attributes follow from its entries, unless it is a submodule and has none. */
  readonly derivesFolderAttributes?: boolean;
}

type Pairs = Map<Path, { older?: Inode; newer?: Inode }>;

/**
 * Fills `pairs` with the two trees' inodes at each path that may differ. False if it stopped at the limit.
 */
function collect(trees: { older: Tree; newer: Tree }, options: DiffOptions, pairs: Pairs): boolean {
  const { under, expand, limit = Infinity } = options;
  const note = (side: 'older' | 'newer', path: Path, inode: Inode): void => {
    if (isWithin(path, under)) pairs.set(path, { ...pairs.get(path), [side]: inode });
  };
  for (const { side, path, inode, change } of changedPaths(trees)) {
    if (pairs.size > limit && (side === 'older' || !change.older)) return false;
    note(side, path, inode);
    const above = path !== under && isWithin(under, path);
    if (!(change.newer && displacesDirectory(change)) || !(above || (expand && isWithin(path, under))))
      continue;
    const top = above ? trees[side].resolve(under) : inode;
    if (top && !expand) note(side, under, top);
    else if (top)
      for (const entry of trees[side].walk(top, above ? under : path)) note(side, entry.path, entry.inode);
  }
  return pairs.size <= limit;
}

/** A path that `inode` had in the older tree and has no longer. */
function formerPath(trees: { older: Tree; newer: Tree }, inode: Inode): Path | undefined {
  const paths = trees.older.find(inode.number)?.places.map((place) => trees.older.pathAt(place));
  return paths?.find((path) => trees.newer.resolve(path)?.number !== inode.number);
}

/**
 * What differs between two trees, sorted by path. Shared subtrees are skipped, so the cost depends on the
 * size of the change.
 */
export function diffTrees(
  trees: { older: Tree; newer: Tree },
  options: DiffOptions,
): { changes: PathChange[]; complete: boolean } {
  const pairs: Pairs = new Map();
  const top = { older: trees.older.resolve(options.under), newer: trees.newer.resolve(options.under) };
  let complete = true;
  if ([top.older, top.newer].some((inode) => inode && isDirectory(inode)))
    complete = collect(trees, options, pairs);
  else pairs.set(options.under, top);

  const replaced = [...pairs].flatMap(([path, { older, newer }]) =>
    older && newer && isDirectory(older) && older.number !== newer.number ? path : [],
  );
  const replacedFolders = new Set(replaced);
  const isUnderReplaced = (path: Path): boolean =>
    path !== '' &&
    replaced.length > 0 &&
    (replacedFolders.has(parentPath(path)) || isUnderReplaced(parentPath(path)));
  const gone = new Map<InodeNumber, Path>();
  for (const [path, pair] of pairs) {
    // A path that was collected on one side only may exist on both, if the diff stopped early or one folder
    // has replaced another. So look up the other side.
    if (!complete || isUnderReplaced(path)) {
      pair.older ??= trees.older.resolve(path);
      pair.newer ??= trees.newer.resolve(path);
    }
    if (pair.older && !pair.newer) gone.set(pair.older.number, path);
  }
  const changes = new Map<Path, PathChange>();
  const renamed = new Set<Path>();
  for (const [path, { older, newer }] of pairs) {
    const from = newer && !older ? gone.get(newer.number) : undefined;
    if (newer && from !== undefined && !renamed.has(from)) {
      renamed.add(from);
      changes.set(path, { kind: 'renamed', path, from, older: pairs.get(from)?.older, newer });
    } else if (!older || !newer) {
      if (newer) changes.set(path, { kind: 'added', path, from: formerPath(trees, newer), newer });
      else if (older) changes.set(path, { kind: 'deleted', path, older });
    } else if (!sameContent(older, newer)) {
      changes.set(path, { kind: 'modified', path, older, newer });
    } else if (
      !sameAttributes(older, newer) &&
      !(options.derivesFolderAttributes && isDirectory(newer) && newer.content)
    ) {
      changes.set(path, { kind: 'attributes', path, older, newer });
    }
  }
  for (const path of renamed) changes.delete(path);
  return { changes: [...changes.keys()].sort().map((path) => changes.get(path) as PathChange), complete };
}

/** True for a change of times alone. */
export function isOfTimes({ kind, older, newer }: PathChange): boolean {
  return (
    kind === 'attributes' && older !== undefined && newer !== undefined && sameOwnerAndMode(older, newer)
  );
}
