/** Warns about restoring an SQLite database without its journal, which can corrupt it. */
import { shellWords } from '../encoding/shell.js';
import { decodeName } from '../encoding/text.js';
import { mismatchedJournal } from '../volume/editing/databases.js';
import type { RestoreRequest } from '../volume/editing/restore.js';
import type { Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { relativePath } from './output/changes.js';

/** Returns a warning if a request would restore a database next to a journal that does not match it. */
export function journalWarning(
  volume: Volume,
  request: RestoreRequest,
  all: readonly RestoreRequest[],
  how: { here: Path; C?: string },
): string | undefined {
  const { versions } = volume;
  const { from, path, to } = request;
  const [then, present] = [versions.get(from), volume.tip].map((version) => versions.treeOf(version));
  const journal = mismatchedJournal(volume, request, all);
  if (!journal) return undefined;
  const shown = (each: Path) => decodeName(relativePath(each, how.here)).replace(/^-/, './-');
  const start = ['flexfs', 'restore', ...(how.C === undefined ? [] : ['-C', how.C]), '--from', String(from)];
  const ends = ['', journal, '-shm'].filter((end) => then.resolve(path + end) ?? present.resolve(to + end));
  const command =
    path === to
      ? shellWords([...start, ...ends.map((end) => shown(path + end))])
      : ends
          .map((end) =>
            shellWords(
              then.resolve(path + end)
                ? [...start, shown(path + end), '--to', shown(to + end), '--force']
                : ['rm', shown(to + end)],
            ),
          )
          .join('; ');
  return `warning: ${shown(to + journal)} does not match this state of the database ${shown(to)}, which may then be corrupt or lack commits. Close the database, and restore both: ${command}`;
}
