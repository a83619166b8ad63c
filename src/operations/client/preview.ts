/** Works out what an operation would change, for --dry-run, by running it in a transaction that is never committed. */
import { TreeDraft } from '../../editing/tree-draft.js';
import { diffTrees, type PathChange } from '../../history/tree-diff.js';
import type { Job } from '../../util/job.js';
import type { Fitting } from '../../volume/ignoring/fit.js';
import type { NewVersion } from '../../volume/interfaces.js';
import { previewOf } from '../../volume/transaction.js';
import type { Volume } from '../../volume/volume.js';
import type { Frontend } from '../frontend.js';
import { withJob } from './with-job.js';

/** The changes that appending a version would make. */
export function previewVersion(volume: Volume, next: NewVersion, how?: Fitting): PathChange[] {
  const transaction = previewOf(volume);
  transaction.showIgnored();
  const older = transaction.drive.versioned;
  transaction.append(next, how);
  return diffTrees({ older, newer: transaction.drive.versioned }, { under: '' }).changes;
}

/** Makes an edit on a draft. `edit` returns false if it has given up. */
export async function preview(
  frontend: Frontend,
  volume: Volume,
  edit: (draft: TreeDraft, job: Job) => Promise<boolean>,
): Promise<PathChange[]> {
  const draft = new TreeDraft(volume, volume.tip);
  const isDone = await withJob(frontend, (job) => edit(draft, job));
  return isDone
    ? previewVersion(volume, { tree: draft.finish().root, cause: 'change' }, { arrivals: draft.arrivals })
    : [];
}
