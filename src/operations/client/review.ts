/** Says what a run has changed, by working out what undoing it would do. So a review and an undo cannot disagree. */
import { TreeDraft } from '../../editing/tree-draft.js';
import { stretchesFor, undo } from '../../editing/undo.js';
import { isInHistoryOf } from '../../format/version.js';
import type { Burst } from '../../history/bursts.js';
import { type Changes, notable } from '../../history/changes.js';
import { diffTrees } from '../../history/tree-diff.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { Frontend } from '../frontend.js';
import type { Previewed } from './preview.js';
import { describeConflict, describeLeft, ignoredNotice, rehearseUndo, undoRequestFor } from './undo.js';
import { withJob } from './with-job.js';

export interface Review {
  /** The drive without the run, and with it. */
  readonly drives: Previewed;
  readonly changes: Changes;
  /** What the reader must know about undoing it. */
  readonly notices: readonly string[];
}

const SHOWN_NOTICES = 10;

/**
 * The changes under a path that an undo would take back now. If later work is in the way, or nothing is left to undo, they are
 * those that it would have taken back when the run ended. `atEnd` asks for those in any case.
 */
export async function reviewRun(
  frontend: Frontend,
  volume: Volume,
  run: Burst,
  under: Path,
  { expand = false, atEnd = false } = {},
): Promise<Review> {
  const request = undoRequestFor(volume, run, [under], false);
  const reviewOf = (drives: Previewed, notices: (string | undefined)[]): Review => ({
    drives,
    changes: notable(diffTrees(drives, { under, expand }), true),
    notices: [...notices, ignoredNotice(volume, request)].filter((notice) => notice !== undefined),
  });
  const lines = (found: { path: string; reason: string }[], start = '') => [
    ...found.slice(0, SHOWN_NOTICES).map(({ path, reason }) => `${start}${path}: ${reason}`),
    ...(found.length > SHOWN_NOTICES ? [`and ${found.length - SHOWN_NOTICES} more`] : []),
  ];
  const now =
    !atEnd && isInHistoryOf(run.last, volume.tip)
      ? await rehearseUndo(frontend, volume, request, false)
      : undefined;
  const left = lines(now?.left.map(describeLeft) ?? []);
  const present = now && reviewOf({ older: now.drives.newer, newer: now.drives.older }, left);
  if (present && now.conflicts.length === 0 && (present.changes.changes.length > 0 || left.length > 0))
    return present;

  const [{ last, after }] = stretchesFor(volume, request);
  const draft = new TreeDraft(volume, { tip: last, drive: after });
  await withJob(frontend, (job) => undo(draft, job, { ...request, force: true }));
  const conflicts = lines(now?.conflicts.map(describeConflict) ?? [], 'an undo would conflict at ');
  const then = reviewOf({ older: draft.finish(), newer: after }, [...left, ...conflicts]);
  const isUndone = now && conflicts.length === 0 && then.changes.changes.length > 0;
  return isUndone ? { ...then, notices: [...then.notices, 'the drive no longer has these changes'] } : then;
}
