/** The queries about forks. Their changes are those that a merge into the branch in use would bring. */
import { decodeName, encodeName } from '../../encoding/text.js';
import type { Changes } from '../../history/changes.js';
import type { PathChange } from '../../history/tree-diff.js';
import { forksOf, unmergedOf } from '../../operations/client/forks.js';
import type { Reading } from '../../operations/client/read.js';
import { baseName, type Path } from '../../volume/tree.js';
import type { Change, ChangeList, Fork } from '../api.js';
import { pathFrom, textFrom } from '../fields.js';
import { changeList, stamped } from '../shapes.js';

/** How many changes are looked for, and how many rows are shown, in the list of forks and on a fork's own page. */
const LISTED = { limit: 2000, rows: 6 };
const ALONE = { limit: 50_000, rows: 500 };

/** A folder with more changes than this is one row, so that `node_modules` cannot crowd out the rest. */
const MOST_UNFOLDED = 20;

function foldedList({ changes, complete }: Changes, under: Path, most: number): ChangeList {
  const groups = new Map<Path, PathChange[]>();
  for (const change of changes) {
    const end = change.path.indexOf('/', under.length + 1);
    const top = end < 0 ? change.path : change.path.slice(0, end);
    if (!groups.get(top)?.push(change)) groups.set(top, [change]);
  }
  const rows = [...groups].flatMap(([top, group]): readonly Change[] => {
    if (top === under || group.length <= (baseName(top) === '.git' ? 1 : MOST_UNFOLDED))
      return changeList({ changes: group, complete }, Infinity).changes;
    const own = group.find(({ path }) => path === top)?.kind;
    const kind = own === 'added' || own === 'deleted' ? own : 'modified';
    return [{ kind, path: decodeName(top), type: 'folder', size: 0, folded: group.length }];
  });
  return { changes: rows.slice(0, most), more: complete ? Math.max(0, rows.length - most) : 'many' };
}

export function listForks(reading: Reading): Fork[] {
  return forksOf(reading, LISTED.limit, reading.volume.branch).map(
    ({ name, path, version, time, unmerged }) => ({
      name: decodeName(name),
      place: path,
      version,
      time,
      ...foldedList(unmerged, '', LISTED.rows),
    }),
  );
}

export function forkOf({ volume, daemon }: Reading, request: { name: string; path: string }): Fork {
  const [name, under] = [encodeName(textFrom(request.name)), pathFrom(request.path)];
  return {
    name: request.name,
    place: daemon?.mounts.find(({ branch }) => branch === name)?.directory,
    ...stamped(volume.versions.get(volume.branchNamed(name).tip)),
    ...foldedList(unmergedOf(volume, name, volume.branch, { under, limit: ALONE.limit }), under, ALONE.rows),
  };
}
