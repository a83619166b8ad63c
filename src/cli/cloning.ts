import { withView, noteFirstSight } from '../operations/client/remotes.js';
import { checkFreePath } from '../operations/store-files.js';
import { clone } from '../remote/clone.js';
import { lacksKey } from '../remote/key-advice.js';
import type { Access } from '../remote/remote.js';
import { UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { ownerKeyOf } from '../volume/signing.js';
import { unlockWith } from './input/secrets.js';
import { terminal } from './input/terminal.js';
import { notify } from './output/print.js';
import { withProgress } from './output/progress.js';

/** Clones a remote into a new store. With `isToWrite`, it refuses before it fetches if this machine could not write. */
export function cloneInto(from: Access | string, store: string, { isToWrite = false } = {}) {
  checkFreePath(store);
  return withView(terminal, from, { unlock: unlockWith(isToWrite ? 'needed' : 'wanted') }, async (view) => {
    const { volume, remote } = view;
    const lacks = !ownerKeyOf(volume) && volume.encryption.isReadable;
    if (lacks && isToWrite) throw new UnableError(lacksKey(remote.url));
    noteFirstSight(terminal, view);
    if (lacks) notify(lacksKey(remote.url, store));
    let job: Job | undefined;
    const done = await withProgress(
      () => job?.progress ?? 'Fetching',
      () => clone(view, store, { onJob: (given) => (job = given) }),
    );
    const { version, root } = volume.summary;
    return {
      url: remote.url,
      store,
      version,
      root,
      versions: volume.versions.count,
      ...done,
      ...remote.traffic,
    };
  });
}
