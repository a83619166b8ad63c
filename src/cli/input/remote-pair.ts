import { existsSync } from 'node:fs';
import { mountHolding } from '../../mounts/mount-table.js';
import { adoptStrandedSaves } from '../../operations/client/moved-remote.js';
import { accessIn, flushDaemon } from '../../operations/client/protocol.js';
import { cachePath } from '../../remote/cache/cache-file.js';
import { readLinks } from '../../remote/link.js';
import { canonicalUrl, isUrl } from '../../remote/urls.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { accessTo } from './secrets.js';
import { checkReplicaPlace, findTarget, remoteUrl, type Target } from './target.js';
import { terminal } from './terminal.js';
import { usualUrl } from '../../remote/kept-remotes.js';

/**
 * Finds the store, and the remote if one is named or remembered. Outside a mount and without -C, the store is the URL's
 * cache.
 */
export async function storeAndRemote(givenUrl: string | undefined, chosen: string | undefined) {
  const given = givenUrl === undefined ? undefined : remoteUrl(givenUrl);
  const named = chosen !== undefined && isUrl(chosen) ? canonicalUrl(chosen) : undefined;
  const isOutside = chosen === undefined && !mountHolding(canonicalPath('.'));
  const cached = named ?? (isOutside ? given : undefined);
  if (cached) await adoptStrandedSaves(cached, () => accessTo(cached), terminal);
  const isAlone = given && isOutside && existsSync(cachePath(given));
  let target: Target = isAlone ? { store: cachePath(given), path: '' } : findTarget(chosen);
  if (target.url) {
    if (!existsSync(cachePath(target.url)))
      throw new UnableError(`${target.url} is a remote; name a store or a mount with -C`);
    target = { store: cachePath(target.url), path: '' };
  }
  const path = canonicalPath(target.store);
  const daemon = await flushDaemon(path, false);
  const links = readLinks(path);
  const own = accessIn(daemon)?.url ?? usualUrl(links);
  const url = given ?? own;
  if (own && url !== own && path === cachePath(own)) {
    throw new UnableError(
      `this is a mount of ${own}, and holds only part of it; clone that to have a store for ${url}. If the remote has moved, unmount, and mount ${url}`,
    );
  }
  if (url) checkReplicaPlace(url, path, daemon?.directory);
  return {
    target,
    daemon,
    access: url
      ? await accessTo(url, accessIn(daemon, url) ?? links?.kept?.find((each) => each.url === url))
      : undefined,
  };
}

/** The store and the remote for a push or a pull. */
export async function pairOf(givenUrl: string | undefined, chosen: string | undefined) {
  const { access, ...rest } = await storeAndRemote(givenUrl, chosen);
  if (!access) throw new UsageError('name the URL; it is then remembered for this store');
  return { ...rest, access };
}
