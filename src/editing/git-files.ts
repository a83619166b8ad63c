/** Reads the two kinds of file in a Git repository that a merge must understand: the index, and refs. */
import type { FileLists } from '../blocks/file-lists.js';
import type { Binary } from '../encoding/bytes.js';
import { type Inode, isDirectory, isFile } from '../format/inode.js';
import { type InodeReader, splitPath } from '../volume/tree.js';

const HEADER_BYTES = 12;
const STAT_BYTES = 40;
const MODE_AT = 24;
const EXTENDED = 0x4000;
const NAME_LENGTH = 0xfff;

/** The entries of an index without their times, sizes and inode numbers. Undefined unless its object ids have `idBytes`. */
function entriesOf(index: Buffer, idBytes: number): Buffer | undefined {
  if (index.length < HEADER_BYTES || index.toString('latin1', 0, 4) !== 'DIRC') return undefined;
  const isCompressed = index.readUInt32BE(4) === 4;
  const parts: Buffer[] = [];
  for (let left = index.readUInt32BE(8), at = HEADER_BYTES, last = 0; left > 0; left--) {
    const flagsAt = at + STAT_BYTES + idBytes;
    if (flagsAt + 2 > index.length) return undefined;
    const flags = index.readUInt16BE(flagsAt);
    let nameAt = flagsAt + (flags & EXTENDED ? 4 : 2);
    // In version 4, a name starts with the number of bytes to take off the end of the name before it.
    let dropped = isCompressed ? -1 : last;
    for (let hasMore = isCompressed; hasMore; hasMore = index[nameAt++] > 127)
      dropped = (dropped + 1) * 128 + (index[nameAt] & 127);
    const end = index.indexOf(0, nameAt);
    last += end - nameAt - dropped;
    if (end < 0 || Math.min(last, NAME_LENGTH) !== (flags & NAME_LENGTH)) return undefined;
    parts.push(index.subarray(at + MODE_AT, at + MODE_AT + 4), index.subarray(at + STAT_BYTES, end + 1));
    at = isCompressed ? end + 1 : at + ((end - at + 8) & ~7);
  }
  return Buffer.concat(parts);
}

/** True if two indexes list the same paths with the same objects, so that one is at most a refresh of the other. */
export function listsSameFiles(a: Buffer, b: Buffer): boolean {
  return [20, 32].some((idBytes) => {
    const [first, second] = [a, b].map((index) => entriesOf(index, idBytes));
    return first && second && first.equals(second);
  });
}

const ID = /^[0-9a-f]{40,64}\b/;

/**
 * All that keeps commits alive in a repository, by name: its refs without `refs/`, each detached `HEAD`, and the entries of the stash,
 * which only a log holds.
 */
export function refsOf(
  files: FileLists,
  tree: InodeReader,
  repository: Inode | undefined,
): Map<Binary, string> {
  const inodeAt = (path: Binary) =>
    splitPath(path).reduce((folder, name) => tree.child(folder, name), repository);
  const textOf = (inode?: Inode) =>
    inode && isFile(inode) ? files.bytes(inode.content, 0, Infinity).toString('latin1') : '';
  const namesIn = (inode?: Inode) =>
    inode && isDirectory(inode) ? [...tree.names.entriesOfFolder(inode)] : [];
  const refs = new Map<Binary, string>();
  const add = (name: Binary, text: string) => ID.test(text) && refs.set(name, (ID.exec(text) as string[])[0]);
  for (const [line, name] of textOf(inodeAt('packed-refs')).matchAll(/^\w+ refs\/(.+)/gm)) add(name, line);
  const loose = [{ prefix: '', folder: inodeAt('refs') }];
  for (const { prefix, folder } of loose) {
    for (const { name, target } of namesIn(folder)) {
      const inode = tree.inode(target);
      if (isDirectory(inode)) loose.push({ prefix: `${prefix}${name}/`, folder: inode });
      else if (!name.endsWith('.lock')) add(prefix + name, textOf(inode));
    }
  }
  add('detached', textOf(inodeAt('HEAD')));
  for (const { name } of namesIn(inodeAt('worktrees')))
    add(`detached-${name}`, textOf(inodeAt(`worktrees/${name}/HEAD`)));
  for (const [, id] of textOf(inodeAt('logs/refs/stash')).matchAll(/^\w+ (\w+) /gm))
    add(`stash-${id.slice(0, 12)}`, id);
  if (refs.has(`stash-${refs.get('stash')?.slice(0, 12)}`)) refs.delete('stash');
  return refs;
}
