/** Takes back what some versions did, and keeps all later work. */
import { UnableError } from '../../errors.js';
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { leadsTo, type Version } from '../../format/version.js';
import { isSwapFile } from '../history/editor-files.js';
import { successorsOf } from '../history/successors.js';
import type { Pace } from '../pace.js';
import { baseName, isWithin, type Path } from '../tree.js';
import type { Versions } from '../versions.js';
import { Merge, type Conflict } from './merge.js';
import type { TreeDraft } from './tree-draft.js';

export interface UndoRequest {
  /** Stretches of versions of the open branch, newest first. Both ends are included. */
  readonly ranges: readonly (readonly [VersionNumber, VersionNumber])[];
  /** Take back only what they did to this path, or under it. */
  readonly under: Path;
  /** Let the older state win each conflict. */
  readonly force: boolean;
  /** Neither bring back nor remove the swap files of editors. */
  readonly skipsSwapFiles: boolean;
}

/** The state that undoing a version goes back to. Version 0 did nothing. */
function stateBefore(versions: Versions, first: Version): Version {
  const before = first.number === 0 ? first : versions.parentOf(first);
  if (before) return before;
  throw new UnableError(
    `what came before version ${first.number} has been pruned, so that version cannot be undone`,
  );
}

/** Edits the draft, and returns the conflicts. Unless `force` is set, a conflict leaves the draft of no use. */
export async function undo(draft: TreeDraft, pace: Pace, request: UndoRequest): Promise<Conflict[]> {
  const { volume, base: tip } = draft;
  const { versions } = volume;
  const { ranges, under, force, skipsSwapFiles } = request;
  const conflicts = new Map<Path, Conflict>();
  const made = new Map<InodeNumber, InodeNumber>();
  pace.describe = () => `Undoing: ${draft.edits} edits`;
  for (const [first, number] of ranges) {
    const last = versions.get(number);
    if (!leadsTo(last, tip))
      throw new UnableError(
        `version ${number} is not on the branch in use; flexfs switch changes the branch`,
      );
    const trees = {
      base: versions.treeOf(last),
      theirs: versions.treeOf(stateBefore(versions, versions.get(first))),
    };
    const merge = new Merge(
      draft,
      trees,
      {
        source: volume,
        onConflict: force ? 'theirsWins' : 'giveUp',
        touch: true,
        includes: (path) => isWithin(path, under) && !(skipsSwapFiles && isSwapFile(baseName(path))),
        successors: (inode) => successorsOf(versions, inode.number, last, tip),
      },
      pace,
      made,
    );
    await merge.run();
    for (const conflict of merge.conflicts)
      if (!conflicts.has(conflict.path)) conflicts.set(conflict.path, conflict);
  }
  return [...conflicts.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
}
