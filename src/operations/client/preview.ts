/** Works out what an operation would change, for --dry-run, by running it in a transaction that is never committed. */
import { refuseHazards } from '../../editing/hazards.js';
import { TreeDraft } from '../../editing/tree-draft.js';
import { diffTrees, type PathChange } from '../../history/tree-diff.js';
import type { Job } from '../../util/job.js';
import type { Drive } from '../../volume/drive.js';
import type { NewVersion } from '../../volume/interfaces.js';
import { previewOf } from '../../volume/transaction.js';
import type { Volume } from '../../volume/volume.js';
import type { Frontend } from '../frontend.js';
import { openPathsIn } from './protocol.js';
import { withJob } from './with-job.js';

/** The drive before and after a change. */
export interface Previewed {
  readonly older: Drive;
  readonly newer: Drive;
}

export function changesOf(drives: Previewed): PathChange[] {
  return diffTrees(drives, { under: '' }).changes;
}

/** The changes that appending a version would make to the tip. */
export function previewVersion(volume: Volume, next: NewVersion): PathChange[] {
  const transaction = previewOf(volume);
  transaction.showIgnored();
  const older = transaction.drive.versioned;
  transaction.append(next);
  return diffTrees({ older, newer: transaction.drive.versioned }, { under: '' }).changes;
}

/** Makes an edit on a draft. `edit` returns false if it has given up. With `isCareful`, it is refused as `refuseHazards` says. */
export async function preview(
  frontend: Frontend,
  volume: Volume,
  edit: (draft: TreeDraft, job: Job) => Promise<boolean>,
  { isCareful = false } = {},
): Promise<Previewed> {
  const transaction = previewOf(volume);
  transaction.showIgnored();
  const draft = new TreeDraft(volume, transaction);
  await withJob(frontend, async (job) => {
    if (!(await edit(draft, job))) return;
    if (isCareful) await refuseHazards(draft, await openPathsIn(volume.path, volume.branch), job);
    draft.appendTo(transaction, { cause: 'change' });
  });
  return { older: draft.base.drive, newer: transaction.drive };
}
