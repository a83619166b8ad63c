/** What an edit of the tree has changed, or with --dry-run would. */
import { TreeDraft } from '../volume/editing/tree-draft.js';
import { diffTrees, type PathChange } from '../volume/history/tree-diff.js';
import { Pace } from '../volume/pace.js';
import type { Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { withProgress } from './output/progress.js';

export function changesFromTip(volume: Volume, newer: Tree): PathChange[] {
  return diffTrees({ older: volume.versions.treeOf(volume.tip), newer }, { under: '' }).changes;
}

/** Makes the edit on a draft that is never stored. `edit` returns false if it has given up. */
export async function preview(
  volume: Volume,
  edit: (draft: TreeDraft, pace: Pace) => Promise<boolean>,
): Promise<PathChange[]> {
  const [draft, pace] = [new TreeDraft(volume, volume.tip), new Pace()];
  const isDone = await withProgress(
    () => pace.describe(),
    () => edit(draft, pace),
  );
  return isDone ? changesFromTip(volume, draft.finish()) : [];
}
