/** Removes paths from every version while the mount stays in use. One head makes the whole change, so a kill leaves all or nothing. */
import type { Inode } from '../format/inode.js';
import { percent } from '../util/job.js';
import { aligned } from '../volume/ignoring/align.js';
import type { PurgeRequest } from '../volume/purge/doomed.js';
import { Rewriter } from '../volume/purge/rewriter.js';
import { indexAll } from '../volume/search/steps.js';
import { settingsWith } from '../volume/settings.js';
import type { Volume } from '../volume/volume.js';
import type { Context } from './context.js';

export interface Purged {
  /** How many versions have lost a path. */
  readonly versions: number;
  /** How many files that were removed from the drive a program has open. Their content stays in the store until they are closed. */
  readonly openFiles: number;
}

/** Makes the rewritten layer 2 the volume's. The tip has only lost paths, so fitting the ignored tree to it changes no version. */
function swapIn(volume: Volume, { layer2, versions, first = 0 }: Rewriter): void {
  const { head, tip } = volume;
  const removals = head.removals + 1;
  const next = { tree: versions.get(tip.number).tree, cause: 'change' } as const;
  const fitted = volume.ignoredTree && aligned(volume, next).ignored;
  const ignored = fitted ? { ...fitted, beside: tip.number } : head.ignored;
  volume.pathIndex.dropFrom(first);
  volume.updateHead({ layer2, removals, ignored, settings: settingsWith(volume, { purged: removals }) });
}

export async function purge(
  { fs, volume, job, flushMappedPages }: Context,
  request: PurgeRequest,
): Promise<Purged> {
  volume.kind.refuseEdits();
  volume.store.space.makeRoomToDelete();
  await flushMappedPages();
  const rewriter = new Rewriter(volume, request);
  const start = rewriter.next;
  job.setProgress(
    () => `Rewriting versions: ${percent(rewriter.next - start, volume.head.nextVersion - start)}`,
  );
  // The second round takes the saves that were made during the first, so that few are left for the last, which stops the mount.
  for (let round = 0; round < 2; round++) await job.run(rewriter.steps());

  let unlinked = new Set<Inode>();
  await fs.replaceTree(() => {
    unlinked = new Set(fs.tree.dropUnlinked());
    for (const steps = rewriter.steps(); !steps.next().done;);
    if (rewriter.count > 0) swapIn(volume, rewriter);
    fs.files.revokePurged();
  });
  const open = fs.tree.dropUnlinked().filter((inode) => !unlinked.has(inode));
  await fs.kernel.invalidate(fs.versionsFolder.renew());
  await indexAll(volume, job);
  return { versions: rewriter.count, openFiles: open.length };
}
