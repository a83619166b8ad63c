/** Notices the restore of an SQLite database without its journal, which can corrupt it. */
import { rankOf } from '../../flexlist/node.js';
import { isFile, type Inode } from '../../format/inode.js';
import { sameContent } from '../history/tree-diff.js';
import type { ReadableVolume } from '../interfaces.js';
import type { RestoreRequest } from './restore.js';

export const SQLITE_MAGIC = 'SQLite format 3\0';
export const SQLITE_JOURNALS = ['-wal', '-journal'];

/** The ending of the journal that would not match the database which a request restores, if there is one. */
export function mismatchedJournal(
  volume: ReadableVolume,
  { from, path, to }: RestoreRequest,
  all: readonly RestoreRequest[],
): string | undefined {
  const { versions, files } = volume;
  const [then, present] = [versions.get(from), volume.tip].map((version) => versions.treeOf(version));
  const database = then.resolve(path);
  if (
    !database ||
    !isFile(database) ||
    files.bytes(database.content, 0, SQLITE_MAGIC.length).toString('latin1') !== SQLITE_MAGIC
  )
    return undefined;
  const filled = (inode?: Inode) => (inode && rankOf(inode.content) > 0 ? inode : undefined);
  return SQLITE_JOURNALS.find((end) => {
    const [older, newer] = [filled(then.resolve(path + end)), filled(present.resolve(to + end))];
    return (
      !(older && newer ? sameContent(older, newer) : older === newer) &&
      !all.some((each) => each.to === to + end && each.from === from)
    );
  });
}
