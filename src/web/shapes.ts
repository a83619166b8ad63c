/** Turns the volume's objects into what the page is sent. */
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { FileType, isDirectory, isFile, typeOf, type Inode } from '../format/inode.js';
import type { Version } from '../format/version.js';
import type { Changes } from '../history/changes.js';
import type { PathChange } from '../history/tree-diff.js';
import { fileBytes } from '../volume/changed-inodes.js';
import type { Path } from '../volume/tree.js';
import type { Change, ChangeList, Entry, EntryType, Stamped } from './api.js';

/** A query stops after this long, and the page asks for the rest. */
const BUDGET_MS = 250;

/** Returns a function that says whether the time for one part of an answer is up. */
export function budget(): () => boolean {
  const end = performance.now() + BUDGET_MS;
  return () => performance.now() > end;
}

export function stamped({ number, time }: Version): Stamped {
  return { version: number, time };
}

function typeName(inode: Inode): EntryType {
  if (isDirectory(inode)) return 'folder';
  return isFile(inode) ? 'file' : typeOf(inode) === FileType.symlink ? 'link' : 'special';
}

export function shownEntry(name: Binary, inode: Inode): Entry {
  return {
    name: decodeName(name),
    type: typeName(inode),
    size: fileBytes(inode),
    modified: 1000 * inode.mtime.seconds,
  };
}

function changeOf({ kind, path, from, older, newer }: PathChange): Change {
  const inode = (newer ?? older) as Inode;
  return {
    kind,
    path: decodeName(path),
    from: kind === 'renamed' ? decodeName(from as Path) : undefined,
    type: typeName(inode),
    size: fileBytes(inode),
  };
}

export function changeList({ changes, complete }: Changes, most: number): ChangeList {
  return {
    changes: changes.slice(0, most).map(changeOf),
    more: complete ? Math.max(0, changes.length - most) : 'many',
  };
}
