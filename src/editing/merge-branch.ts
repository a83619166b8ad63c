/** Merges what another branch of the same volume has changed into a draft. */
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import type { Inode } from '../format/inode.js';
import type { DriveState } from '../format/undo-log.js';
import { leadsTo, type Version } from '../format/version.js';
import { replacementsOf } from '../history/saves.js';
import { UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { Drive } from '../volume/drive.js';
import { commonState, type CommonState } from '../volume/merge-bases.js';
import { isWithin, type Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { Merge } from './merge.js';
import { emptyTreeLike, TreeDraft } from './tree-draft.js';
import type { Undone } from './undo.js';

export interface MergeRequest {
  readonly label: Binary;
  /** Merge only the changes at or under these paths. */
  readonly under: readonly Path[];
  /** `force` lets their side win. `markers` writes Git's conflict markers into text, and keeps both copies of anything else. */
  readonly onConflict?: 'force' | 'markers';
}

/** What a branch has changed since it left another, or was last merged with it. */
export interface BranchChanges {
  readonly older: Drive;
  readonly newer: Drive;
  /** The version of `older`, unless a prune has left none that both branches have. */
  readonly base: Version | undefined;
  /** Present if both branches have taken states that `older` lacks. */
  readonly others?: CommonState['others'];
  readonly coversIgnored: boolean;
  /** The branch's line, and its state that `newer` shows. */
  readonly source: { readonly line: number; readonly state: DriveState };
}

export function changesToMerge(volume: Volume, name: Binary, into = volume.branch): BranchChanges {
  const { versions } = volume;
  if (name === into)
    throw new UnableError(`${decodeName(name)} is the branch in use; flexfs fork lists the others`);
  const [ours, theirs] = [into, name].map((each) => volume.branchNamed(each));
  const { drive, sharedState } = volume.snapshot(name);
  const common = commonState(volume, ours, theirs);
  // Two branches that are no forks have the same ignored files, and a hidden ignored tree says nothing of its branch.
  const coversIgnored = (ours.ignored ?? theirs.ignored) !== undefined && !drive.hidesIgnored;
  const base = common && versions.get(common.version);
  const tree = base ? versions.treeOf(base) : emptyTreeLike(volume, drive.versioned);
  const state = { version: theirs.tip, ignored: coversIgnored ? sharedState.ignored : undefined };
  return {
    older: new Drive(tree, coversIgnored ? common?.ignored : undefined),
    newer: new Drive(drive.versioned, state.ignored),
    base,
    others: common?.others,
    coversIgnored,
    source: { line: theirs.line, state },
  };
}

/** Merges all the states that two branches have in common. With only one as the base, the others' changes would be merged twice. */
async function joinedBase(
  volume: Volume,
  job: Job,
  { others = [], ...first }: CommonState,
  coversIgnored: boolean,
): Promise<Drive> {
  const { versions } = volume;
  const tip = versions.get(first.version);
  let drive = new Drive(versions.treeOf(tip), coversIgnored ? first.ignored : undefined);
  for (const other of others) {
    const theirs = await joinedBase(volume, job, other.state, coversIgnored);
    const base = other.base && (await joinedBase(volume, job, other.base, coversIgnored));
    if (!base) continue;
    const scratch = new TreeDraft(volume, { tip, drive });
    const options = { source: volume, onConflict: 'theirsWins', isOfBranch: true, coversIgnored } as const;
    await new Merge(scratch, { base, theirs }, options, job).run();
    drive = scratch.finish();
  }
  return drive;
}

/** Edits the draft, and returns the conflicts. Without `onConflict`, a conflict leaves the draft unusable. */
export async function mergeBranch(
  draft: TreeDraft,
  job: Job,
  { older, newer, base, others, coversIgnored }: BranchChanges,
  { label, under, onConflict }: MergeRequest,
): Promise<Undone> {
  const { volume } = draft;
  const { tip } = draft.base;
  const options = {
    source: volume,
    onConflict: onConflict === 'force' ? 'theirsWins' : onConflict ? 'keepBoth' : 'giveUp',
    markers: onConflict === 'markers' ? ([volume.branch, label] as const) : undefined,
    name: label,
    isOfBranch: true,
    touch: true,
    coversIgnored,
    includes: (path: Path) => under.some((top) => isWithin(path, top)),
    successors:
      base && leadsTo(base, tip)
        ? (inode: Inode) => replacementsOf(volume, inode.number, base, tip)
        : undefined,
  } as const;
  job.setProgress(() => `Merging: ${draft.edits} edits`);
  const common = base && others && { version: base.number, ignored: older.ignoredRoot, others };
  const start = common ? await joinedBase(volume, job, common, coversIgnored) : older;
  const merge = new Merge(draft, { base: start, theirs: newer }, options, job);
  await merge.run();
  const byPath = (a: { path: Path }, b: { path: Path }) => (a.path < b.path ? -1 : 1);
  return { conflicts: merge.conflicts.sort(byPath), left: [...merge.left.values()].sort(byPath) };
}
