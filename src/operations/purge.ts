/** Removes paths from every version while the mount stays in use. One head makes the whole change, so a kill leaves all or nothing. */
import type { FileSystem } from '../fs/filesystem.js';
import { indexAll } from '../history/steps.js';
import type { PurgeRequest } from '../upkeep/purge/doomed.js';
import { Rewriter } from '../upkeep/purge/rewriter.js';
import { NoSpaceError } from '../util/errors.js';
import { finish, percent } from '../util/job.js';
import { aligned } from '../volume/ignoring/align.js';
import { settingsWith } from '../volume/settings.js';
import type { Volume } from '../volume/volume.js';
import type { Context } from './context.js';

export interface Purged {
  /** How many versions have lost a path. */
  readonly versions: number;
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

/** Makes the mount forget what a purge has taken out of old versions. */
export async function forgetPurged(fs: FileSystem): Promise<void> {
  fs.files.revokePurged();
  await fs.kernel.invalidate(fs.versionsFolder.renew());
}

export async function purge(
  { fs, volume, job, flushMappedPages }: Context,
  request: PurgeRequest,
): Promise<Purged> {
  volume.kind.refuseEdits();
  await flushMappedPages();
  const rewriter = new Rewriter(volume, request);
  const start = rewriter.next;
  job.setProgress(
    () => `Rewriting versions: ${percent(rewriter.next - start, volume.head.nextVersion - start)}`,
  );
  try {
    await volume.whileDeleting(async () => {
      // The second round takes the saves that were made during the first, so that few are left for the last, which stops the mount.
      for (let round = 0; round < 2; round++) await job.run(rewriter.steps());
      await fs.replaceTree(() => {
        finish(rewriter.steps());
        if (rewriter.count > 0) swapIn(volume, rewriter);
      });
    });
  } catch (error) {
    if (!(error instanceof NoSpaceError)) throw error;
    throw new NoSpaceError(
      `nothing was purged, because ${error.shortage}, and a purge first writes each version anew (${percent(rewriter.next - start, volume.head.nextVersion - start)} had room)`,
      'free some space on it, or remove old versions with flexfs prune and run flexfs gc, and then purge again',
    );
  }
  await forgetPurged(fs);
  await indexAll(volume, job);
  return { versions: rewriter.count };
}
