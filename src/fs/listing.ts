/** Builds the entries of directory listings, for both the live tree and `.versions`. */
import type { Joined } from '../format/ignored.js';
import { FileType } from '../format/inode.js';
import type { NameLists } from '../volume/name-lists.js';
import type { DirectoryEntry, Identity } from './types.js';

/** `.` and `..`, at positions 1 and 2. */
export function* dots(self: Identity, parent: Identity, after: number): Generator<DirectoryEntry> {
  const type = FileType.directory;
  if (after < 1) yield { name: '.', type, space: self.space, inode: self.inode, position: 1, plain: false };
  if (after < 2)
    yield { name: '..', type, space: parent.space, inode: parent.inode, position: 2, plain: false };
}

export function* storedEntries(
  names: NameLists,
  directory: Joined,
  space: number,
  after: number,
): Generator<DirectoryEntry> {
  for (const { name, type, target, position } of names.entriesOfFolder(directory, after)) {
    yield { name, type, space, inode: target, position, plain: true };
  }
}
