/** Keeps an SQLite database together with its journal in a restore. With another state's journal it would be corrupt. */

import { decodeName } from '../encoding/text.js';
import { type Inode, isFile } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { unlessDamaged, UnableError } from '../util/errors.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { type Path, ignoredTreeOf } from '../volume/tree.js';

export const SQLITE_MAGIC = 'SQLite format 3\0';
export const SQLITE_JOURNALS = ['-wal', '-journal'];

function isDatabase({ files }: ReadableVolume, inode: Inode | undefined): boolean {
  const start =
    inode && isFile(inode) && unlessDamaged(() => files.bytes(inode.content, 0, SQLITE_MAGIC.length));
  return start ? start.toString('latin1') === SQLITE_MAGIC : false;
}

/**
 * The endings of the files that must be restored, or removed, with the file at `path` of version `from`. Throws if an
 * ignored journal lies beside the destination, since that has no old state and may hold commits.
 */
export function companionsOf(
  volume: ReadableVolume,
  { from, path, to }: { from: VersionNumber; path: Path; to: Path },
): string[] {
  const { versions } = volume;
  const [then, present] = [versions.get(from), volume.tip].map((version) => versions.treeOf(version));
  if (!isDatabase(volume, then.resolve(path) ?? present.resolve(to))) return [];
  const ignored = (end: string) => ignoredTreeOf(volume)?.resolve(to + end);
  const inTheWay = SQLITE_JOURNALS.find((end) => ignored(end)?.content);
  if (inTheWay) {
    throw new UnableError(
      `${decodeName(to + inTheWay)} is ignored, and would ruin the restored database; close the database, or use --to`,
    );
  }
  return [...SQLITE_JOURNALS, '-shm'].filter(
    (end) => !ignored(end) && (then.resolve(path + end) ?? present.resolve(to + end)),
  );
}
