/** Builds the entries of directory listings, for both the live tree and `.versions`. */
import type { Binary } from '../encoding/bytes.js';
import type { Joined } from '../format/ignored.js';
import { FileType } from '../format/inode.js';
import type { NameLists } from '../volume/name-lists.js';
import type { DirectoryEntry, Identity } from './types.js';

/** An entry that no stored folder holds, such as `..` or `latest`. */
export function entryOf(name: Binary, type: number, of: Identity, position: number): DirectoryEntry {
  return { name, type, space: of.space, inode: of.inode, position, plain: false };
}

/** `.` and `..`, at positions 1 and 2. */
export function* dots(self: Identity, parent: Identity, after: number): Generator<DirectoryEntry> {
  if (after < 1) yield entryOf('.', FileType.directory, self, 1);
  if (after < 2) yield entryOf('..', FileType.directory, parent, 2);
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
