/** Works out what an edit of the tree would change, for --dry-run. */
import { TreeDraft } from '../../editing/tree-draft.js';
import { diffTrees, type PathChange } from '../../history/tree-diff.js';
import { Job } from '../../util/job.js';
import type { Tree } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { Frontend } from '../frontend.js';

export function changesFromTip(volume: Volume, newer: Tree): PathChange[] {
  return diffTrees({ older: volume.versions.treeOf(volume.tip), newer }, { under: '' }).changes;
}

/** Makes the edit on a draft that is never stored. `edit` returns false if it has given up. */
export async function preview(
  frontend: Frontend,
  volume: Volume,
  edit: (draft: TreeDraft, job: Job) => Promise<boolean>,
): Promise<PathChange[]> {
  const [draft, job] = [new TreeDraft(volume, volume.tip), new Job()];
  const isDone = await frontend.withProgress(
    () => job.progress,
    () => edit(draft, job),
  );
  return isDone ? changesFromTip(volume, draft.finish()) : [];
}
