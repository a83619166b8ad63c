/** How front ends plan, preview and run an undo. */
import { existsSync } from 'node:fs';
import type { Clash, Conflict, Left } from '../../editing/merge-terms.js';
import type { TreeDraft } from '../../editing/tree-draft.js';
import { stretchesFor, undo, type Undone, type UndoRequest } from '../../editing/undo.js';
import { decodeName, encodeName } from '../../encoding/text.js';
import { sameList } from '../../flexlist/node.js';
import { isDirectory } from '../../format/inode.js';
import type { UndoEntry } from '../../format/undo-log.js';
import type { Burst } from '../../history/bursts.js';
import { isEmpty } from '../../history/changes.js';
import { itemOf } from '../../history/timeline.js';
import { isOfTimes, type PathChange } from '../../history/tree-diff.js';
import { unlessDamaged } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import type { Path } from '../../volume/tree.js';
import { undoEntries } from '../../volume/undo-log.js';
import type { Volume } from '../../volume/volume.js';
import type { Frontend, VolumeLocation } from '../frontend.js';
import type { TipChange } from '../tree-edit.js';
import { changeVolume } from './change.js';
import { changesOf, preview, type Previewed } from './preview.js';
import { type Reading, readVolume } from './read.js';

/** Why a path cannot be undone. */
const REASONS: Record<Clash, string> = {
  content: 'its content was changed later',
  attributes: 'its mode, owner or attributes were changed later',
  deleted: 'it was deleted later',
  moved: 'it was moved later',
  taken: 'another file has that name now',
  folder: 'its folder was deleted later',
  unignored: 'it is no longer ignored, and its old content must not enter history',
  unit: 'it was changed later, and can only go back as a whole',
};

const LEFT_REASONS: Record<Left['why'], string> = {
  repository: 'this Git repository has been used since, so it stays as it is, with all its commits',
  ignored: 'it is ignored now, so it stays as it is',
  unignored: 'it was ignored before, so no version has its earlier state, and it stays',
};

export function describeLeft({ path, why }: Left): { path: string; reason: string } {
  return { path: decodeName(path), reason: LEFT_REASONS[why] };
}

export function describeConflict({ path, clash, unit }: Conflict): { path: string; reason: string } {
  return { path: decodeName(path), reason: REASONS[clash].replace(/^it\b/, unit ? `this ${unit}` : 'it') };
}

/** What to tell the user if `hasPrunedParts`. */
export const PRUNED_NOTICE =
  'versions among or just before those have been pruned, so this takes back their changes too';

export function undoRequestFor(
  volume: Volume,
  burst: Burst,
  under: readonly Path[],
  force: boolean,
): UndoRequest {
  // Editors' swap files are undone only if they are the only changes, or if a run made them.
  const skipsSwapFiles = !burst.run && under.some((path) => !isEmpty(itemOf(volume, burst, path).changes));
  return {
    ranges: burst.spans.map(({ first, last }) => [first.number, last.number]),
    run: burst.run?.id,
    under,
    force,
    skipsSwapFiles,
  };
}

/** What to tell the user if an undo leaves out changes to ignored files that its versions may have come with. */
export function ignoredNotice(volume: Volume, request: UndoRequest): string | undefined {
  const { ranges, run } = request;
  if (!volume.ownIgnored || ranges.length === 0 || stretchesFor(volume, request)[0].coversIgnored)
    return undefined;
  if (run !== undefined)
    return "that run's changes to ignored files are no longer kept, so those files stay as they are";
  const overlaps = ({ before, after }: UndoEntry) =>
    !sameList(before.ignored, after.ignored) &&
    ranges.some(([first, last]) => before.version < last && after.version >= first);
  const entry = unlessDamaged(() => [...undoEntries(volume)].find(overlaps));
  return (
    entry &&
    `ignored files stay as they are; flexfs undo ${entry.runs.length > 0 ? '--run ' : ''}${entry.after.version} covers those that were changed then`
  );
}

/** Leaves out changes of time alone, as a review does. After a reinstall, those would be thousands. */
export function notableChangesOf(drives: Previewed): PathChange[] {
  return changesOf(drives).filter((change) => !isOfTimes(change));
}

export async function rehearseUndo(
  frontend: Frontend,
  volume: Volume,
  request: UndoRequest,
  isCareful = !request.force,
) {
  let undone: Undone = { conflicts: [], left: [] };
  const edit = async (draft: TreeDraft, job: Job) =>
    (undone = await undo(draft, job, request)).conflicts.length === 0 || request.force;
  const drives = await preview(frontend, volume, edit, { isCareful });
  return {
    version: volume.tip.number,
    previous: volume.tip.number,
    ...undone,
    drives,
    changes: notableChangesOf(drives),
  };
}

export async function performUndo(frontend: Frontend, target: VolumeLocation, request: UndoRequest) {
  const done = await changeVolume(frontend, target, { name: 'undo', ...request, pid: process.pid });
  return { ...done, changes: await changesMadeBy(frontend, target, done) };
}

/** What an undo or a merge has just changed, ignored files included. */
export async function changesMadeBy(
  frontend: Frontend,
  target: VolumeLocation,
  done: TipChange,
): Promise<PathChange[]> {
  const changesMade = ({ volume, daemon }: Reading) => {
    const [{ before, after }] = stretchesFor(volume, { ranges: [[done.version, done.version]] });
    const changes = notableChangesOf({ older: before, newer: after });
    // Look up each renamed folder, so that the kernel learns its new name. Until then, a shell inside it has
    // a stale path.
    for (const { path, from, newer } of daemon ? changes : []) {
      if (from !== undefined && newer && isDirectory(newer))
        existsSync(Buffer.from(`${encodeName(daemon?.directory ?? '')}/${path}`, 'latin1'));
    }
    return changes;
  };
  return done.version === done.previous ? [] : readVolume(frontend, target, changesMade);
}
