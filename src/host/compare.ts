/** Reads a folder of this machine again, and compares it with what an import has stored. */
import { rankOf, type List } from '../flexlist/node.js';
import { ROOT, isDirectory, isFile, type Inode } from '../format/inode.js';
import { sameOwnerAndMode, sameTime } from '../format/same-inodes.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, parentPath, type Path } from '../volume/tree.js';
import type { HostEntry, HostReader } from './reader.js';

function hasData(volume: ReadableVolume, reader: HostReader, entry: HostEntry, list: List): boolean {
  const { files } = volume;
  const isHole = (from: number, to: number) => files.seek(list, from, 'data') >= to;
  const isZeros = (from: number, to: number) => {
    for (const part of isHole(from, to) ? [] : files.stream(list, from, to))
      if (part.some(Boolean)) return false;
    return true;
  };
  let end = 0;
  for (const { offset, data } of reader.dataOf(entry)) {
    if (!isZeros(end, offset) || !files.bytes(list, offset, (end = offset + data.length)).equals(data))
      return false;
  }
  return isZeros(end, rankOf(list));
}

function isStored(volume: ReadableVolume, reader: HostReader, entry: HostEntry, stored: Inode): boolean {
  const inode = reader.inodeOf(entry);
  if (!sameOwnerAndMode(inode, stored) || inode.target !== stored.target || inode.device !== stored.device)
    return false;
  if (isDirectory(inode)) return true;
  if (!sameTime(inode.mtime, stored.mtime)) return false;
  return (
    !isFile(inode) ||
    (Number(entry.stats.size) === rankOf(stored.content) && hasData(volume, reader, entry, stored.content))
  );
}

/** The first path under the reader's folder that the drive lacks or has otherwise, if there is one. */
export function firstDifference(
  volume: ReadableVolume,
  reader: HostReader,
  onEntry: (count: number) => void,
): Path | undefined {
  const tree = volume.drive;
  const folders: { path: Path; inode: Inode }[] = [];
  let count = 0;
  try {
    for (const entry of reader.walk()) {
      const { path } = entry;
      while (folders.length > 0 && folders[folders.length - 1].path !== parentPath(path)) folders.pop();
      const inode =
        path === '' ? tree.inode(ROOT) : tree.child(folders[folders.length - 1].inode, baseName(path));
      if (!inode || !isStored(volume, reader, entry, inode)) return path;
      if (isDirectory(inode)) folders.push({ path, inode });
      onEntry(++count);
    }
  } catch (error) {
    throw reader.explain(error);
  }
  return undefined;
}
