/** Removes paths from every version while the mount stays in use. One head makes the whole change, so a kill leaves all or nothing. */
import type { PurgeRequest } from '../upkeep/purge/doomed.js';
import { purgingRewriter } from '../upkeep/purge/remove-paths.js';
import { NoSpaceError } from '../util/errors.js';
import { finish, percent } from '../util/job.js';
import { hashOfPurged } from '../volume/purges.js';
import type { WriteContext } from './context.js';

export interface Purged {
  /** How many versions have lost a path. */
  readonly versions: number;
}

export async function purge(
  { drives, volume, token, job }: WriteContext,
  request: PurgeRequest,
): Promise<Purged> {
  volume.kind.refuseEdits();
  await drives.flushMappedPages();
  const rewriter = purgingRewriter(volume, request);
  const start = rewriter.next;
  job.setProgress(
    () => `Rewriting versions: ${percent(rewriter.next - start, volume.head.nextVersion - start)}`,
  );
  try {
    await volume.whileDeleting(async () => {
      // The second round takes the saves that were made during the first, so that few are left for the last, which stops the mount.
      for (let round = 0; round < 2; round++) await job.run(rewriter.steps());
      await drives.replaceTrees(() => {
        finish(rewriter.steps());
        token.change((transaction) => {
          if (rewriter.changedTrees > 0) rewriter.applyTo(transaction);
          transaction.notePurge(
            request.doomed.map(({ path, versions }) => ({ hash: hashOfPurged(volume, path), versions })),
          );
        });
      });
    });
  } catch (error) {
    if (!(error instanceof NoSpaceError)) throw error;
    throw new NoSpaceError(
      `nothing was purged, because ${error.shortage}, and a purge first writes each version anew (${percent(rewriter.next - start, volume.head.nextVersion - start)} had room)`,
      'free some space on it, or remove old versions with flexfs prune and run flexfs gc, and then purge again',
    );
  }
  await drives.forgetVersions();
  return { versions: rewriter.changedTrees };
}
