/** How commands reach a remote. */
import { existsSync } from 'node:fs';
import { settleDaemon } from '../daemon/protocol.js';
import { UnableError, UsageError } from '../errors.js';
import { mountHolding } from '../fuse/mount-table.js';
import { cachePath, hasCache } from '../remote/cache/cache-file.js';
import { clone } from '../remote/clone.js';
import { canonicalUrl, connect } from '../remote/connect.js';
import { readLinks } from '../remote/link.js';
import type { Access, Remote } from '../remote/remote.js';
import { openView, type View } from '../remote/view.js';
import { canonicalPath } from '../system.js';
import type { OpenOptions } from '../volume/opening/open.js';
import { ownerKeyOf } from '../volume/opening/signing.js';
import { accessTo, unlockWith } from './input/secrets.js';
import { findTarget, type Target } from './input/target.js';
import { notify } from './output/print.js';

export async function withRemote<Result>(
  access: Access,
  work: (remote: Remote) => Promise<Result>,
): Promise<Result> {
  const remote = await connect(access);
  remote.warn = notify;
  try {
    return await work(remote);
  } finally {
    remote.close();
  }
}

export function withView<Result>(
  access: Access,
  options: OpenOptions,
  work: (view: View) => Result | Promise<Result>,
): Promise<Result> {
  return withRemote(access, async (remote) => {
    const view = await openView(remote, options);
    try {
      return await work(view);
    } finally {
      await view.volume.store.close();
    }
  });
}

/** As `accessTo`, with what a mount of the URL knows. */
export async function accessToUrl(url: string): Promise<Access> {
  return accessTo(url, (await settleDaemon(cachePath(url), false))?.access);
}

export function noteFirstSight({ anchor, remote }: View): void {
  if (!anchor) notify(`there was no anchor for ${remote.url}; it is trusted as it is now`);
}

/** Makes sure that a URL has a cache for its writer. False if the owner's key is not at hand. */
export async function prepareWriter(access: Access): Promise<boolean> {
  const path = cachePath(access.url);
  if (await hasCache(access.url, path, notify)) return true;
  return withView(access, { unlock: unlockWith('needed') }, async (view) => {
    if (!ownerKeyOf(view.volume)) return false;
    noteFirstSight(view);
    await clone(view, path, { partial: true });
    return true;
  });
}

export function lacksKey(url: string): string {
  return `the owner's key of ${url} is not on this machine; to write to it, run flexfs key export on the owner's machine and flexfs key import here`;
}

/** The store and the remote of a push, a pull or a repair. Outside a mount, a URL alone means its cache. */
export async function pairOf(givenUrl: string | undefined, chosen: string | undefined) {
  const given = givenUrl === undefined ? undefined : canonicalUrl(givenUrl);
  const isAlone =
    given && chosen === undefined && !mountHolding(canonicalPath('.')) && existsSync(cachePath(given));
  let target: Target = isAlone ? { store: cachePath(given), path: '' } : findTarget(chosen);
  if (target.url) {
    if (!existsSync(cachePath(target.url)))
      throw new UnableError(`${target.url} is a remote; name a store or a mount with -C`);
    target = { store: cachePath(target.url), path: '' };
  }
  const path = canonicalPath(target.store);
  const daemon = await settleDaemon(path, false);
  const own = daemon?.access?.url ?? readLinks(path)?.url;
  const url = given ?? own;
  if (!url) throw new UsageError('name the URL; it is then remembered for this store');
  if (own && url !== own && path === cachePath(own)) {
    throw new UnableError(
      `this is a mount of ${own}, and holds only part of it; clone that to have a store for ${url}`,
    );
  }
  return { target, daemon, access: await accessTo(url, daemon?.access) };
}
