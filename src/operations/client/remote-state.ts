/** How far a store has been pushed. */

import { toHex } from '../../encoding/bytes.js';
import { decodeName } from '../../encoding/text.js';
import { orderingUrl } from '../../remote/kept-remotes.js';
import { readLinks, isShared } from '../../remote/link.js';
import { readHealth, readLastAudit } from '../../trust/health.js';
import { unlessDamaged } from '../../util/errors.js';
import { unresolvedConflicts } from '../sync/conflicts.js';
import { waitingPaths } from '../sync/open-files.js';
import type { Reading } from './read.js';

export const WAITING_MESSAGE =
  "another machine's changes wait for files that are open for writing here; close them. flexfs status lists them";

/**
 * The remotes that a store is kept in step with, or else the one that it used last. The one that orders the machines comes first.
 * `lag` counts the versions that have been made since a remote last had this store's head.
 */
export function remotesOf({ volume: { path, head }, daemon }: Reading, { withAll = false } = {}) {
  const links = readLinks(path, head);
  const volumeId = toHex(head.volumeId);
  const kept = links?.kept?.map(({ url }) => url) ?? [];
  const live = daemon?.remotes.map(({ access }) => access.url) ?? [];
  const urls = [...live, orderingUrl(kept, links) ?? [], ...kept].flat();
  // A remote that has never taken a push has no link.
  const last = links?.url ?? readHealth({ location: path, volumeId }, 'schedule')?.pushUrl;
  if (last && (withAll || urls.length === 0) && !links?.isRemoved) urls.push(last);
  if (withAll) urls.push(...Object.keys(links?.shared ?? {}));
  return [...new Set(urls)].map((url) => {
    const shared = links?.shared[url];
    const upToDate = isShared(path, url, head);
    return {
      url,
      lag: upToDate ? 0 : Math.max(0, head.nextVersion - (shared?.nextVersion ?? 0)),
      upToDate,
      continuous: live.includes(url),
      kept: kept.includes(url),
      error: daemon?.remotes.find(({ access }) => access.url === url)?.error ?? null,
      lastAudit: readLastAudit(url, volumeId) ?? null,
    };
  });
}

export type RemoteFacts = ReturnType<typeof remotesOf>[number];

/** What merges between machines have left for the user. Empty for a locked volume. */
export function syncFactsOf({ volume }: Pick<Reading, 'volume'>) {
  const { isReadable } = volume.encryption;
  const conflicts = isReadable ? unresolvedConflicts(volume) : [];
  const waiting = (isReadable && unlessDamaged(() => waitingPaths(volume))) || [];
  return {
    conflicts: conflicts.map(({ path, keptAs }) => ({ path: decodeName(path), keptAs: decodeName(keptAs) })),
    waiting: waiting.map((path) => decodeName(path)),
  };
}
