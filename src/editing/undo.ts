/** Reverts the changes of some versions, and keeps all later work. */
import { type Inode } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import { isInHistoryOf, leadsTo } from '../format/version.js';
import { replacementsOf } from '../history/saves.js';
import { type Stretch, stretchesOf } from '../history/stretches.js';
import { UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import type { Drive } from '../volume/drive.js';
import { isSwapFile } from '../volume/editor-files.js';
import { baseName, isWithin, type Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { Conflict, Left, MergeOptions } from './merge-terms.js';
import { Merge } from './merge.js';
import { TreeDraft } from './tree-draft.js';
import { noteChanges } from './unit-edits.js';

export interface UndoRequest {
  /** The ranges of versions to undo, on the branch in use, newest first. Both ends are included. */
  readonly ranges: readonly (readonly [VersionNumber, VersionNumber])[];
  /** The id of the run whose versions those are, if its changes to ignored files are to be undone too. */
  readonly run?: number;
  /** Undo only the changes at or under these paths. */
  readonly under: readonly Path[];
  /** Let the older state win each conflict. */
  readonly force: boolean;
  /** Neither bring back nor remove the swap files of editors. */
  readonly skipsSwapFiles: boolean;
}

export interface Undone {
  readonly conflicts: Conflict[];
  readonly left: Left[];
}

class Undo {
  private readonly conflicts = new Map<Path, Conflict>();
  private readonly left = new Map<Path, Left>();
  /** A repository that others have changed between two stretches must not go back for the later stretch either. */
  private readonly staying = new Set<InodeNumber>();

  constructor(
    private readonly draft: TreeDraft,
    private readonly job: Job,
    private readonly request: UndoRequest,
  ) {}

  /** `stretches` come newest first. */
  async run(stretches: readonly Stretch[]): Promise<Undone> {
    const [last] = stretches;
    const net =
      stretches.length > 1 ? { ...last, before: await this.without(stretches), wasIgnored: undefined } : last;
    await this.mergeBack(this.draft, net, { includes: this.includes });
    const listed = <Item extends { path: Path }>(items: Map<Path, Item>) =>
      [...items.values()].sort((a, b) => (a.path < b.path ? -1 : 1));
    return { conflicts: listed(this.conflicts), left: listed(this.left) };
  }

  private readonly includes = (path: Path): boolean => {
    const { under, skipsSwapFiles } = this.request;
    return under.some((top) => isWithin(path, top)) && !(skipsSwapFiles && isSwapFile(baseName(path)));
  };

  /** The drive as it would have been at the end of the last stretch, without any of them. Only that is merged with later work. */
  private async without(stretches: readonly Stretch[]): Promise<Drive> {
    const { job } = this;
    const scratch = new TreeDraft(this.draft.volume, { tip: stretches[0].last, drive: stretches[0].after });
    const [made, byOthers] = [new Map<InodeNumber, InodeNumber>(), new Set<InodeNumber>()];
    job.setProgress(() => `Undoing: ${this.draft.edits + scratch.edits} edits`);
    for (const [index, stretch] of stretches.entries()) {
      if (index > 0) await noteChanges(byOthers, stretch.after, stretches[index - 1].before, job);
      await this.mergeBack(scratch, stretch, { mayHaveChanged: (folder) => byOthers.has(folder) }, made);
    }
    return scratch.finish();
  }

  /** Makes in a draft the changes that lead from the end of a stretch to its start. */
  private async mergeBack(
    draft: TreeDraft,
    { before, after, last, coversIgnored, wasIgnored }: Stretch,
    how: Pick<MergeOptions, 'includes' | 'mayHaveChanged'>,
    made?: Map<InodeNumber, InodeNumber>,
  ): Promise<void> {
    const { volume, base } = draft;
    const options = {
      ...how,
      source: volume,
      onConflict: this.request.force ? 'theirsWins' : 'giveUp',
      touch: true,
      coversIgnored,
      wasIgnored,
      staying: this.staying,
      successors: (inode: Inode) =>
        leadsTo(last, base.tip) ? replacementsOf(volume, inode.number, last, base.tip) : [],
    } as const;
    const merge = new Merge(draft, { base: after, theirs: before }, options, this.job, made);
    await merge.run();
    // A path that is named inside a unit, or a journal, has the conflict of its whole unit.
    const isInUnit = ({ path, unit }: Conflict) =>
      unit && this.request.under.some((top) => top.startsWith(path));
    for (const conflict of merge.conflicts)
      if (how.includes || this.includes(conflict.path) || isInUnit(conflict))
        this.conflicts.set(conflict.path, conflict);
    for (const [path, left] of merge.left) if (how.includes || this.includes(path)) this.left.set(path, left);
  }
}

/** The stretches that a request takes back. */
export function stretchesFor(
  volume: Volume,
  { ranges, run }: Pick<UndoRequest, 'ranges' | 'run'>,
): Stretch[] {
  const { versions } = volume;
  return stretchesOf(volume, {
    run,
    spans: ranges.map(([first, last]) => ({ first: versions.get(first), last: versions.get(last) })),
  });
}

/** Edits the draft, and returns the conflicts. Unless `force` is set, a conflict leaves the draft unusable. */
export async function undo(draft: TreeDraft, job: Job, request: UndoRequest): Promise<Undone> {
  if (request.ranges.length === 0) return { conflicts: [], left: [] };
  const last = draft.volume.versions.get(request.ranges[0][1]);
  if (!isInHistoryOf(last, draft.base.tip))
    throw new UnableError(
      `version ${last.number} is not on the branch in use; flexfs switch changes the branch`,
    );
  job.setProgress(() => `Undoing: ${draft.edits} edits`);
  return new Undo(draft, job, request).run(stretchesFor(draft.volume, request));
}
