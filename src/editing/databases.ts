/** Keeps an SQLite database together with its journal in a restore. With another state's journal it would be corrupt. */

import type { VersionNumber } from '../format/kinds.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { isDatabase, SQLITE_JOURNALS } from '../volume/sqlite-files.js';
import { type Path } from '../volume/tree.js';

/** The endings of the files that must be restored, or removed, with the file at `path` of version `from`. */
export function companionsOf(
  volume: ReadableVolume,
  { from, path, to }: { from: VersionNumber; path: Path; to: Path },
): string[] {
  const { versions } = volume;
  const [then, present] = [versions.get(from), volume.tip].map((version) => versions.treeOf(version));
  if (!isDatabase(volume, then.resolve(path) ?? present.resolve(to))) return [];
  return [...SQLITE_JOURNALS, '-shm'].filter(
    (end) => !volume.drive.ignoredAt(to + end) && (then.resolve(path + end) ?? present.resolve(to + end)),
  );
}
