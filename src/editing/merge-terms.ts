/** What a merge is told, and what it reports. */

import type { Binary } from '../encoding/bytes.js';
import type { Inode } from '../format/inode.js';
import type { Path } from '../volume/tree.js';
import type { Successors } from './locator.js';
import type { UnitOptions } from './unit-edits.js';
import type { UnitKind } from './units.js';

/** The kind of a conflict: what happened in the draft that prevents one of their changes. */
export type Clash =
  'content' | 'attributes' | 'deleted' | 'moved' | 'taken' | 'folder' | 'unit' | 'unignored';

export interface Conflict {
  readonly path: Path;
  readonly clash: Clash;
  /** Where their file went, if both were kept. */
  readonly keptAs?: Path;
  /** For a conflict over a whole unit, its kind. */
  readonly unit?: UnitKind['name'];
  /** True if the file now has conflict markers. */
  readonly isMarked?: boolean;
  /** Where their branches went, if the unit is a Git repository. */
  readonly refs?: Binary;
}

/** Something that their side has changed, and that the merge leaves as it is without calling that a conflict. */
export interface Left {
  readonly path: Path;
  /** `repository`: both sides have changed it. `ignored`: it is ignored now, and the merge does not cover ignored files. `unignored`: theirs had it only as an ignored file. */
  readonly why: 'repository' | 'ignored' | 'unignored';
  /** Where in the repository their branches went, if the two were joined. */
  readonly refs?: Binary;
}

export interface MergeOptions extends UnitOptions {
  /**
   * How to resolve conflicts, which are listed in every case. With `giveUp`, a conflict leaves the draft
   * unusable. With `theirsWins` their state replaces ours, and with `keepBoth` their file is put beside ours.
   */
  readonly onConflict: 'giveUp' | 'theirsWins' | 'keepBoth';
  /** Set the mtime of changed files to the current time, and ignore changes that affect only times. Ignored files keep their times, so that build output never seems newer than it is. */
  readonly touch?: boolean;
  /** If theirs is only a version: true for something of base that their drive had too, but ignored. It is not removed. */
  readonly wasIgnored?: (inode: Inode, path: Path) => boolean;
  /** What to call their side, in the names of conflict copies and Git refs. */
  readonly name?: Binary;
  /**
   * Set if theirs is a branch of the draft's volume. Their new files then keep their inode numbers, and a repository that both
   * sides have changed is joined with no conflict.
   */
  readonly isOfBranch?: boolean;
  /** Our name and theirs. If given, lines that cannot be merged are written between Git's conflict markers. */
  readonly markers?: readonly [Binary, Binary];
  readonly successors?: Successors;
}
