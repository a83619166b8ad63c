/** Pushing a store to a remote, whether or not it is mounted. */
import { OtherKeyError, push, type Pushed } from '../../remote/push.js';
import { DivergedError, RemoteFullError, type Access, type Traffic } from '../../remote/remote.js';
import { ownerKeyOf } from '../../volume/signing.js';
import type { Frontend, VolumeLocation } from '../frontend.js';
import { mergeAndPush } from '../push-or-merge.js';
import { removalsOf, NO_REMOVALS } from '../transfers.js';
import { changeMounted, changeVolume } from './change.js';
import { accessIn, type DaemonState } from './protocol.js';
import { readVolume, type Reading } from './read.js';
import { withRemote } from './remotes.js';
import { withJob } from './with-job.js';

/**
 * Pushes from a snapshot of the store, so that a mount is not held up. If the mount already pushes to that
 * remote, its daemon does the push instead.
 */
export async function pushStore(
  frontend: Frontend,
  { target, daemon, access }: { target: VolumeLocation; daemon?: DaemonState; access: Access },
  isRepair: boolean,
): Promise<Pushed & Traffic> {
  // Two concurrent pushes of one store would conflict with each other.
  if (accessIn(daemon, access.url)) {
    const answer = await changeMounted(frontend, target.store, { name: 'push', access, repair: isRepair });
    if (answer) return answer.result;
  }
  let [hasRemoved, hasWaits] = [false, false];
  const fromSnapshot = ({ volume }: Reading) =>
    withRemote(frontend, access, async (remote) => {
      hasRemoved = removalsOf(volume.head) !== NO_REMOVALS || volume.onDemand !== undefined;
      hasWaits = volume.head.waits !== undefined;
      const secretKey = ownerKeyOf(volume)?.export();
      const pushed = await withJob(frontend, (job) =>
        push(volume, remote, { job, secretKey, repair: isRepair }),
      );
      return { ...pushed, ...remote.traffic };
    });
  const attempt = () => readVolume(frontend, target, fromSnapshot, { key: 'optional', workload: 'reading' });
  return attempt()
    .catch(async (error: unknown) => {
      if (!(error instanceof OtherKeyError)) throw error;
      await changeVolume(frontend, target, { name: 'useKey', publicKey: error.publicKey });
      return attempt();
    })
    .catch(async (error: unknown) => {
      if (!(error instanceof DivergedError && hasWaits)) throw error;
      // The last merge is unfinished, since a file was open, and only a merge can leave this machine's state of that file out.
      return mergeAndPush((operation) => changeVolume(frontend, target, operation), access);
    })
    .catch((error: unknown) => {
      if (!(error instanceof RemoteFullError && hasRemoved)) throw error;
      // Making room on the remote writes to this store too, which a snapshot cannot do.
      return changeVolume(frontend, target, { name: 'push', access, repair: isRepair });
    });
}
