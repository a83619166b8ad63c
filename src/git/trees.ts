/**
 * Converts between Git's trees and a version's inodes. Each inode stores its Git object id in an extended
 * attribute, and its Git mode in another if that does not follow from the inode's mode.
 */
import type { Binary } from '../encoding/bytes.js';
import { showName } from '../encoding/text.js';
import { FileType, type Inode, isDirectory, isFile, type Xattr, xattrValue } from '../format/inode.js';
import { NAME_MAX } from '../format/names.js';
import { UnableError } from '../util/errors.js';
import type { Tree } from '../volume/tree.js';

const ID = 'user.git.id';
const MODE = 'user.git.mode';
const SUBMODULE = 0o160000;

/** Thrown for Git data that cannot be stored so that a clone gets it back exactly. */
export class Unkeepable extends UnableError {}

export interface TreeEntry {
  readonly name: Binary;
  /** The mode in octal, exactly as the tree object spells it. */
  readonly mode: string;
  readonly id: string;
}

export type EntryKind = 'file' | 'symlink' | 'tree' | 'submodule';

const KINDS = new Map<number, EntryKind>([
  [FileType.file, 'file'],
  [FileType.symlink, 'symlink'],
  [FileType.directory, 'tree'],
  [SUBMODULE, 'submodule'],
]);

export function kindOf({ mode }: Pick<TreeEntry, 'mode'>): EntryKind | undefined {
  return /^[0-7]{5,7}$/.test(mode) ? KINDS.get(parseInt(mode, 8) & ~0o7777) : undefined;
}

/** The mode and extended attributes for an entry. A submodule is an empty folder, as in a fresh clone. */
export function attributesFor(entry: TreeEntry): { mode: number; xattrs: Xattr[] } {
  const kind = kindOf(entry);
  const permissions = parseInt(entry.mode, 8) & 0o100 ? 0o755 : 0o644;
  const mode =
    kind === 'file'
      ? FileType.file | permissions
      : kind === 'symlink'
        ? FileType.symlink | 0o777
        : FileType.directory | 0o755;
  const odd = usualMode({ mode }) === entry.mode ? [] : [{ name: MODE, value: entry.mode }];
  return { mode, xattrs: [{ name: ID, value: entry.id }, ...odd] };
}

function usualMode(inode: { mode: number }): string {
  return isDirectory(inode) ? '40000' : isFile(inode) ? inode.mode.toString(8) : '120000';
}

/** The Git tree entry for an inode. The id is empty for the root folder of version 0. */
export function entryOf(inode: Inode, name: Binary = ''): TreeEntry {
  const value = (wanted: string) => xattrValue(inode.xattrs, wanted);
  return { name, mode: value(MODE) ?? usualMode(inode), id: value(ID) ?? '' };
}

/** Git sorts a tree's name as if it ended with a slash. */
function sortKey(entry: TreeEntry): Binary {
  return kindOf(entry) === 'tree' ? `${entry.name}/` : entry.name;
}

export function entriesIn(tree: Tree, directory: Inode): TreeEntry[] {
  return [...tree.names.entries(directory.content)].map(({ name, target }) =>
    entryOf(tree.inode(target), name),
  );
}

export function encodeTree(entries: readonly TreeEntry[]): Buffer {
  const sorted = entries
    .map((entry) => ({ entry, key: sortKey(entry) }))
    .sort((a, b) => (a.key < b.key ? -1 : 1));
  return Buffer.from(
    sorted
      .map(({ entry: { mode, name, id } }) => `${mode} ${name}\0${Buffer.from(id, 'hex').toString('latin1')}`)
      .join(''),
    'latin1',
  );
}

/** Parses a tree object. Throws if `encodeTree` would not reproduce it, or if no folder could hold it. */
export function decodeTree(id: string, bytes: Binary): TreeEntry[] {
  const entries: TreeEntry[] = [];
  const names = new Set<Binary>();
  const refusal = (why: string) => new Unkeepable(`the tree ${id} ${why}`);
  for (let at = 0, lastKey = ''; at < bytes.length;) {
    const [space, end] = [bytes.indexOf(' ', at), bytes.indexOf('\0', at)];
    const next = end + 1 + id.length / 2;
    if (space < 0 || end < space || next > bytes.length) throw refusal('is malformed');
    const entry = {
      mode: bytes.slice(at, space),
      name: bytes.slice(space + 1, end),
      id: Buffer.from(bytes.slice(end + 1, next), 'latin1').toString('hex'),
    };
    const { name } = entry;
    if (name.length > NAME_MAX) throw refusal(`has a name of more than ${NAME_MAX} bytes`);
    if (/^\.{0,2}$|\//.test(name)) throw refusal(`has the name '${showName(name)}', which no file can have`);
    if (!kindOf(entry)) throw refusal(`gives ${showName(name)} a mode that Git does not know`);
    if (names.has(name)) throw refusal(`has ${showName(name)} twice`);
    if (sortKey(entry) <= lastKey) throw refusal('is not sorted');
    names.add(name);
    entries.push(entry);
    [at, lastKey] = [next, sortKey(entry)];
  }
  return entries;
}
