/** Folds the changes inside a `.git` folder into one, since a single commit there would otherwise bury the changes of the work. */
import { isDirectory, type Inode } from '../../format/inode.js';
import { gitFolderOf } from '../../history/changes.js';
import type { ChangeKind, PathChange } from '../../history/tree-diff.js';
import type { Path } from '../../volume/tree.js';

/** Stands for the changes in the `.git` folder at `path`. */
export interface Folded {
  readonly kind: ChangeKind;
  readonly path: Path;
  readonly from?: Path;
  readonly count: number;
}

export interface Folding {
  /** List every change inside `.git` folders too. */
  readonly unfold?: boolean;
}

/** The `.git` folder that a change lies in wholly. A move into or out of one changes the work too, and a file named `.git` is no folder. */
function gitFolderChanged({ path, from = path, older, newer }: PathChange): Path | undefined {
  const folder = gitFolderOf(from) && gitFolderOf(path);
  return folder === path && !isDirectory((newer ?? older) as Inode) ? undefined : folder;
}

/** The changes in their order, with those of each `.git` folder as one. A change that is alone there stays as it is. */
export function foldGit(
  changes: readonly PathChange[],
  { unfold }: Folding = {},
): readonly (PathChange | Folded)[] {
  if (unfold) return changes;
  const groups = new Map<Path | PathChange, PathChange[]>();
  for (const change of changes) {
    const key = gitFolderChanged(change) ?? change;
    if (!groups.get(key)?.push(change)) groups.set(key, [change]);
  }
  return Array.from(groups, ([path, group]) => {
    if (typeof path !== 'string' || group.length === 1) return group[0];
    const own = group.find((change) => change.path === path && change.kind !== 'attributes');
    return { kind: own?.kind ?? 'modified', path, from: own?.from, count: group.length };
  });
}
