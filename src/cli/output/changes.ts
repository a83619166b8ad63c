/** How a change to a path is shown. */
import { decodeName, showName } from '../../encoding/text.js';
import { FileType, isDirectory, typeOf, type Inode } from '../../format/inode.js';
import { fileBytes } from '../../volume/changed-inodes.js';
import type { ChangeKind, PathChange } from '../../volume/history/tree-diff.js';
import { paint, type Colour } from './print.js';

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

export function showPath({ path, from, older, newer }: PathChange): string {
  const slash = isDirectory((newer ?? older) as Inode) ? '/' : '';
  return `${from === undefined ? '' : `${showName(from)}${slash} -> `}${showName(path || '.')}${slash}`;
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
