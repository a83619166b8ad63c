/** How a change to a path is shown. */
import { posix } from 'node:path';
import { decodeName, showName } from '../../encoding/text.js';
import { FileType, isDirectory, typeOf, type Inode } from '../../format/inode.js';
import type { ChangeKind, PathChange } from '../../history/tree-diff.js';
import { fileBytes } from '../../volume/changed-inodes.js';
import { isWithin, type Path } from '../../volume/tree.js';
import { type Folded, type Folding, foldGit } from './git-folders.js';
import { paint, type Colour } from './print.js';
import { showCount } from './units.js';

const COLOURS: Record<ChangeKind, Colour> = {
  added: 'green',
  deleted: 'red',
  modified: 'yellow',
  renamed: 'cyan',
  attributes: 'dim',
};

export function showKind(kind: ChangeKind, width = 0): string {
  return paint(COLOURS[kind], kind.padEnd(width));
}

/** A path of the volume as it would be typed in the folder `here`. */
export function relativePath(path: Path, here: Path): Path {
  return (here === '' ? path : posix.relative(`/${here}`, `/${path}`)) || '.';
}

export function showPath(change: PathChange | Folded, here: Path): string {
  const { path, from } = change;
  const slash = 'count' in change || isDirectory((change.newer ?? change.older) as Inode) ? '/' : '';
  const show = (each: Path) => showName(relativePath(each, here)) + slash;
  return `${from === undefined ? '' : `${show(from)} -> `}${show(path)}`;
}

export function changeLine(change: PathChange | Folded, here: Path): string {
  const count = 'count' in change ? ` (${showCount(change.count, 'change')})` : '';
  return `${showKind(change.kind, 10)}  ${showPath(change, here)}${count}`;
}

/** An indented line for each of the first `most` changes. Those inside a `.git` folder count as one. */
export function changeLines(
  all: readonly PathChange[],
  here: Path,
  most: number,
  folding?: Folding,
): string[] {
  const changes = foldGit(all, folding);
  const lines = changes.slice(0, most).map((change) => `  ${changeLine(change, here)}`);
  return changes.length > most ? [...lines, `  and ${changes.length - most} more`] : lines;
}

/**
 * The changes under a folder, with their paths from there. A file that was moved in from elsewhere counts as
 * added.
 */
export function changesFrom(folder: Path, changes: readonly PathChange[]): readonly PathChange[] {
  return folder === ''
    ? changes
    : changes.flatMap((change) => {
        const from =
          change.from !== undefined && isWithin(change.from, folder)
            ? relativePath(change.from, folder)
            : undefined;
        const arrival = change.kind === 'renamed' &&
          from === undefined && { kind: 'added' as const, older: undefined };
        return isWithin(change.path, folder)
          ? { ...change, ...arrival, path: relativePath(change.path, folder), from }
          : [];
      });
}

export function changeJson({ kind, path, from, older, newer }: PathChange) {
  const type = typeOf((newer ?? older) as Inode);
  return {
    change: kind,
    path: decodeName(path),
    from: from === undefined ? undefined : decodeName(from),
    type: Object.entries(FileType).find(([, bits]) => bits === type)?.[0],
    oldSize: older ? fileBytes(older) : null,
    newSize: newer ? fileBytes(newer) : null,
  };
}
