/** Counts the files and lines that have changed, for `diff --stat` and `log --stat`. */
import type { FileLists } from '../../blocks/file-lists.js';
import { isDirectory } from '../../format/inode.js';
import { diffFile } from '../../history/file-diff.js';
import type { PathChange } from '../../history/tree-diff.js';
import type { Path } from '../../volume/tree.js';
import { showKind, showPath } from './changes.js';
import { foldGit, type Folding } from './git-folders.js';
import { paint } from './print.js';
import { showByteRanges, showCount } from './units.js';

export function countsOf(files: FileLists, change: PathChange) {
  const { hunks, ranges } = diffFile(files, change);
  const count = (sign: string) => hunks.filter((line) => line.startsWith(sign)).length;
  return ranges ? { ranges } : { insertions: count('+'), deletions: count('-') };
}

/** A row for each file or folded `.git` folder, and the totals. The totals leave out what is folded. */
export function statOf(files: FileLists, changes: readonly PathChange[], folding: Folding) {
  const total = { files: 0, insertions: 0, deletions: 0 };
  let folded = 0;
  const rows = foldGit(changes, folding).flatMap((change) => {
    if ('count' in change) folded += change.count;
    else if ([change.older, change.newer].every((inode) => !inode || isDirectory(inode))) return [];
    return [{ change, what: 'count' in change ? `(${showCount(change.count, 'change')})` : add(change) }];
  });
  function add(change: PathChange): string {
    const { ranges, insertions = 0, deletions = 0 } = countsOf(files, change);
    total.files++;
    total.insertions += insertions;
    total.deletions += deletions;
    return ranges
      ? `binary, ${showByteRanges(ranges)}`
      : `${paint('green', `+${insertions}`)} ${paint('red', `-${deletions}`)}`;
  }
  return { rows, total, folded };
}

type Stat = ReturnType<typeof statOf>;

export function totalLine({ total: { files, insertions, deletions }, folded }: Stat): string {
  const inGit = folded > 0 ? `, and ${showCount(folded, 'change')} in .git` : '';
  return `${showCount(files, 'file')} changed, ${showCount(insertions, 'insertion')}, ${showCount(deletions, 'deletion')}${inGit}`;
}

export function rowLines({ rows }: Stat, here: Path): string[] {
  const width = rows.reduce(
    (widest, { change }) => Math.max(widest, Math.min(60, showPath(change, here).length)),
    0,
  );
  return rows.map(
    ({ change, what }) => `${showKind(change.kind, 10)}  ${showPath(change, here).padEnd(width)}  ${what}`,
  );
}
