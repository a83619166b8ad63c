/** Previews and runs a restore, an undo or a merge, through the operations that the commands use. */
import type { MergeRequest } from '../../editing/merge-branch.js';
import type { Conflict } from '../../editing/merge-terms.js';
import { refuseIgnored, restore, type RestoreRequest } from '../../editing/restore.js';
import { sha256Hex } from '../../encoding/sha256.js';
import { encodeName } from '../../encoding/text.js';
import { isFile } from '../../format/inode.js';
import { hasPrunedParts } from '../../history/bursts.js';
import { notable, notableOrAll } from '../../history/changes.js';
import { type PathChange } from '../../history/tree-diff.js';
import { changeVolume } from '../../operations/client/change.js';
import {
  describeMergeConflict,
  describeMergeLeft,
  rehearseMerge,
  unmergedOf,
} from '../../operations/client/forks.js';
import { changesOf, preview } from '../../operations/client/preview.js';
import type { Reading } from '../../operations/client/read.js';
import {
  describeConflict,
  describeLeft,
  ignoredNotice,
  performUndo,
  PRUNED_NOTICE,
  rehearseUndo,
  undoRequestFor,
} from '../../operations/client/undo.js';
import type { TipChange } from '../../operations/tree-edit.js';
import { UnableError } from '../../util/errors.js';
import { isSwapFile } from '../../volume/editor-files.js';
import { baseName, isWithin } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { Edit, Plan } from '../api.js';
import { listFrom, textFrom, burstFromSelection, locateExisting, pathFrom } from '../fields.js';
import { changeList } from '../shapes.js';
import type { Source } from '../source.js';
import { whyReadOnly } from './state.js';

const SHOWN_CHANGES = 200;
const MOST_PATHS = 2000;

function restoreRequest(volume: Volume, edit: Extract<Edit, { restore: unknown }>): RestoreRequest {
  const { path, version } = locateExisting(volume, edit.restore);
  refuseIgnored(volume, path);
  return { from: version.number, path, to: path, skipsSwapFiles: !isSwapFile(baseName(path)) };
}

function undoRequest(volume: Volume, edit: Extract<Edit, { undo: unknown }>) {
  const burst = burstFromSelection(volume, edit.undo);
  const request = undoRequestFor(volume, burst, [pathFrom(edit.under)], edit.force === true);
  return { request, warning: hasPrunedParts(volume, burst) ? PRUNED_NOTICE : ignoredNotice(volume, request) };
}

function mergeRequest({ merge, paths, force }: Extract<Edit, { merge: unknown }>): MergeRequest {
  const [label, under] = [encodeName(textFrom(merge)), listFrom(paths, MOST_PATHS).map(pathFrom)];
  return { label, under, onConflict: force === true ? 'force' : undefined };
}

/** The content that a merge would take. A program may still be at work in the fork, and the merge must take what was previewed. */
function offeredBy(volume: Volume, { label, under }: MergeRequest): unknown[] {
  return unmergedOf(volume, label, volume.branch, { under: '' })
    .changes.filter(({ path }) => under.some((top) => isWithin(path, top)))
    .map(({ newer }) => newer && [newer.mode, newer.target, isFile(newer) && newer.content?.hash]);
}

/** Reads the volume with all that is pending in it, provided that it may be changed. */
function readToEdit<Result>(
  source: Source,
  work: (volume: Volume) => Result | Promise<Result>,
): Promise<Result> {
  const checked = (reading: Reading) => {
    const reason = whyReadOnly(reading, source.location);
    if (reason) throw new UnableError(`${reason}, so nothing can be changed here`);
    return work(reading.volume);
  };
  return source.read(checked, {});
}

export function planEdit(source: Source, edit: Edit): Promise<Plan> {
  const { frontend } = source;
  const listed = (changes: PathChange[], conflicts: Conflict[] = [], isRun = false) => {
    const all = { changes, complete: true };
    const shown = isRun ? notable(all, true) : notableOrAll(all);
    const outline = [shown.changes.map(({ kind, path }) => [kind, path]), conflicts.map(({ path }) => path)];
    return { ...changeList(shown, SHOWN_CHANGES), digest: sha256Hex(JSON.stringify(outline)) };
  };
  return readToEdit(source, async (volume) => {
    if ('restore' in edit) {
      const request = restoreRequest(volume, edit);
      const drives = await preview(frontend, volume, (draft, job) => restore(draft, job, [request]), {
        isCareful: true,
      });
      return { ...listed(changesOf(drives)), conflicts: [], left: [] };
    }
    if ('merge' in edit) {
      const request = mergeRequest(edit);
      const { changes, conflicts, left } = await rehearseMerge(frontend, volume, request);
      const { digest, ...list } = listed(changes, conflicts, true);
      return {
        ...list,
        digest: sha256Hex(JSON.stringify([digest, offeredBy(volume, request)])),
        conflicts: conflicts.slice(0, SHOWN_CHANGES).map(describeMergeConflict),
        left: left.map(describeMergeLeft),
      };
    }
    const { request, warning } = undoRequest(volume, edit);
    const { changes, conflicts, left } = await rehearseUndo(frontend, volume, request);
    const shown = conflicts.slice(0, SHOWN_CHANGES).map(describeConflict);
    const isRun = request.run !== undefined;
    return { ...listed(changes, conflicts, isRun), conflicts: shown, left: left.map(describeLeft), warning };
  });
}

async function perform(source: Source, edit: Edit): Promise<TipChange> {
  const { frontend, location } = source;
  if ('restore' in edit) {
    const request = await readToEdit(source, (volume) => restoreRequest(volume, edit));
    return changeVolume(frontend, location, { name: 'restore', requests: [request], pid: process.pid });
  }
  if ('merge' in edit) {
    const request = mergeRequest(edit);
    const done = await changeVolume(frontend, location, { name: 'merge', ...request, pid: process.pid });
    if (done.conflicts.length > 0 && !request.onConflict)
      throw new UnableError('the two sides conflict, and nothing was changed');
    return done;
  }
  const { request } = await readToEdit(source, (volume) => undoRequest(volume, edit));
  const done = await performUndo(frontend, location, request);
  if (done.conflicts.length > 0 && !request.force)
    throw new UnableError('later work is in the way, and nothing was changed');
  return done;
}

export async function applyEdit(
  source: Source,
  edit: Edit & { digest: string },
): Promise<{ version?: number }> {
  if ((await planEdit(source, edit)).digest !== edit.digest)
    throw new UnableError(
      `the drive ${'merge' in edit ? 'or the fork ' : ''}has changed since the preview, and nothing was done; check the new preview`,
    );
  const { previous, version } = await perform(source, edit).finally(() => source.renew());
  return version === previous ? {} : { version };
}
