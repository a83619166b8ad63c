import type { VersionNumber } from '../../format/kinds.js';
import { readLinks } from '../../remote/link.js';
import { FlexfsError, UnableError } from '../../util/errors.js';
import type { Frontend } from '../frontend.js';
import { accessIn } from './protocol.js';
import type { Reading } from './read.js';
import { withRemote } from './remotes.js';

/**
 * Throws if an append-only server, among a store's remotes, would refuse every push after a change to the versions from
 * `first` on. `doing` names the change, and `current` is the URL that the volume is read from. A server that cannot be asked
 * counts as it was at the last push.
 */
export async function refuseIfAppendOnly(
  frontend: Frontend,
  { volume, daemon, access }: Reading,
  { url: current, first, doing }: { url?: string; first: VersionNumber | undefined; doing: string },
): Promise<void> {
  if (first === undefined) return;
  const shared = readLinks(volume.path, volume.head)?.shared ?? {};
  for (const url of new Set([...Object.keys(shared), ...(current ? [current] : [])])) {
    const { nextVersion = Infinity, isAppendOnly = false } = shared[url] ?? {};
    if (nextVersion <= first || !/^https?:/.test(url)) continue;
    const ask = async () =>
      withRemote(
        frontend,
        await frontend.accessTo(url, accessIn(daemon, url) ?? access, { asks: false }),
        async (remote) => {
          await remote.state();
          return remote.isAppendOnly ?? false;
        },
      );
    const refuses = await ask().catch((error: unknown) => {
      if (error instanceof FlexfsError) return isAppendOnly;
      throw error;
    });
    if (refuses)
      throw new UnableError(
        `${url} is append-only, so it would refuse every push after ${doing}. Serve it without --append-only until you have done that and pushed, or if you no longer use it, add --force`,
      );
  }
}
