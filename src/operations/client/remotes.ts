/** How front ends reach a remote. */
import { cachePath, hasCache } from '../../remote/cache/cache-file.js';
import { clone } from '../../remote/clone.js';
import { connect } from '../../remote/connect.js';
import { hasDroppedSince } from '../../remote/remote-head.js';
import type { Access, Remote } from '../../remote/remote.js';
import { openView, type RemoteView } from '../../remote/view.js';
import type { Collected } from '../../upkeep/retention/collect.js';
import { DamageError, UnableError, withNextStep } from '../../util/errors.js';
import type { OpenOptions } from '../../volume/opening/open.js';
import { ownerKeyOf } from '../../volume/signing.js';
import type { Frontend } from '../frontend.js';
import { adoptStrandedSaves } from './moved-remote.js';
import { accessIn, flushDaemon } from './protocol.js';
import { withJob } from './with-job.js';

/** Connects for as long as `work` runs. `to` is a URL, or the credentials for one if the caller has them. */
export async function withRemote<Result>(
  frontend: Frontend,
  to: Access | string,
  work: (remote: Remote) => Promise<Result>,
): Promise<Result> {
  const access = typeof to === 'string' ? await accessToUrl(frontend, to) : to;
  const remote = await connect(access, { warn: frontend.notify });
  try {
    return await work(remote);
  } catch (error) {
    throw withNextStep(
      error,
      `if ${remote.url} is damaged, flexfs push --repair from a sound store mends it`,
    );
  } finally {
    remote.close();
  }
}

export function withView<Result>(
  frontend: Frontend,
  to: Access | string,
  options: OpenOptions,
  work: (view: RemoteView) => Result | Promise<Result>,
): Promise<Result> {
  return withRemote(frontend, to, async (remote) => {
    const view = await openView(remote, options);
    try {
      return await work(view);
    } catch (error) {
      if (!(error instanceof DamageError && (await hasDroppedSince(remote, view.theirs.head)))) throw error;
      throw new UnableError(
        `${remote.url} has dropped old data while this command was reading it; run it again`,
      );
    } finally {
      await view.volume.close();
    }
  });
}

/** Finds the credentials for a URL, reusing those of its daemon if the URL is mounted. */
export async function accessToUrl(frontend: Frontend, url: string): Promise<Access> {
  return frontend.accessTo(url, accessIn(await flushDaemon(cachePath(url), false)));
}

export function noteFirstSight(frontend: Frontend, { anchor, remote }: RemoteView): void {
  if (!anchor) frontend.notify(`there was no anchor for ${remote.url}; it is trusted as it is now`);
}

/**
 * Creates the writer's cache of a URL if there is none. False if that needs an owner's key that this machine
 * lacks.
 */
export async function prepareWriter(frontend: Frontend, access: Access): Promise<boolean> {
  const path = cachePath(access.url);
  await adoptStrandedSaves(access.url, () => Promise.resolve(access), frontend);
  if (await hasCache(access.url, path, frontend.notify)) return true;
  return withView(frontend, access, { unlock: frontend.unlock('needed') }, async (view) => {
    if (!ownerKeyOf(view.volume)) return false;
    noteFirstSight(frontend, view);
    await clone(view, path, { partial: true });
    return true;
  });
}

export function collectAt(frontend: Frontend, url: string): Promise<Collected> {
  return withRemote(frontend, url, (remote) =>
    withJob(frontend, (job) => remote.collect(job, { erases: true })),
  );
}
