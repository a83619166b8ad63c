/** Reverts the changes of some versions, and keeps all later work. */
import type { Inode } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import { leadsTo, type Version } from '../format/version.js';
import { replacementsOf } from '../history/saves.js';
import { UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { isSwapFile } from '../volume/editor-files.js';
import { baseName, isWithin, type Path, type Tree } from '../volume/tree.js';
import type { Versions } from '../volume/versions.js';
import { Merge, type Conflict } from './merge.js';
import { TreeDraft } from './tree-draft.js';

export interface UndoRequest {
  /** The ranges of versions to undo, on the branch in use, newest first. Both ends are included. */
  readonly ranges: readonly (readonly [VersionNumber, VersionNumber])[];
  /** Undo only the changes at or under this path. */
  readonly under: Path;
  /** Let the older state win each conflict. */
  readonly force: boolean;
  /** Neither bring back nor remove the swap files of editors. */
  readonly skipsSwapFiles: boolean;
}

interface How {
  readonly force: boolean;
  readonly includes?: (path: Path) => boolean;
  readonly made?: Map<InodeNumber, InodeNumber>;
}

/**
 * The version whose state an undo of `first` returns to: its parent, or for version 0 that version itself.
 */
function stateBefore(versions: Versions, first: Version): Version {
  const before = first.number === 0 ? first : versions.parentOf(first);
  if (before) return before;
  throw new UnableError(
    `what came before version ${first.number} has been pruned, so that version cannot be undone`,
  );
}

/** Makes in a draft the changes that lead from a version to another tree, and returns the conflicts. */
async function mergeBack(
  draft: TreeDraft,
  job: Job,
  from: Version,
  theirs: Tree,
  how: How,
): Promise<Conflict[]> {
  const { volume, base: tip } = draft;
  const { versions } = volume;
  const options = {
    source: volume,
    onConflict: how.force ? 'theirsWins' : 'giveUp',
    touch: true,
    includes: how.includes,
    successors: (inode: Inode) => replacementsOf(volume, inode.number, from, tip),
  } as const;
  const merge = new Merge(draft, { base: versions.treeOf(from), theirs }, options, job, how.made);
  await merge.run();
  return merge.conflicts;
}

/**
 * Edits the draft, and returns the conflicts. Unless `force` is set, a conflict leaves the draft unusable.
 */
export async function undo(draft: TreeDraft, job: Job, request: UndoRequest): Promise<Conflict[]> {
  const { volume } = draft;
  const { versions } = volume;
  const { ranges, under, force, skipsSwapFiles } = request;
  if (ranges.length === 0) return [];
  const last = versions.get(ranges[0][1]);
  if (!leadsTo(last, draft.base))
    throw new UnableError(
      `version ${last.number} is not on the branch in use; flexfs switch changes the branch`,
    );
  const includes = (path: Path) => isWithin(path, under) && !(skipsSwapFiles && isSwapFile(baseName(path)));
  const treeBefore = (first: VersionNumber) => versions.treeOf(stateBefore(versions, versions.get(first)));
  const conflicts: Conflict[] = [];
  // Several ranges are first undone in a scratch draft of their newest version. Only the net change is then
  // merged with later work.
  const without = ranges.length > 1 ? new TreeDraft(volume, last) : undefined;
  const made = new Map<InodeNumber, InodeNumber>();
  job.setProgress(() => `Undoing: ${draft.edits + (without?.edits ?? 0)} edits`);
  for (const [first, end] of without ? ranges : []) {
    const found = await mergeBack(without as TreeDraft, job, versions.get(end), treeBefore(first), {
      force,
      made,
    });
    conflicts.push(...found.filter(({ path }) => includes(path)));
  }
  const later = await mergeBack(draft, job, last, without?.finish() ?? treeBefore(ranges[0][0]), {
    force,
    includes,
  });
  const byPath = new Map([...conflicts, ...later].map((conflict) => [conflict.path, conflict]));
  return [...byPath.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
}
