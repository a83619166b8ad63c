/** How far a store has been pushed. */
import { toHex } from '../../encoding/bytes.js';
import { isShared, readLinks } from '../../remote/link.js';
import { readHealth } from '../../trust/health.js';
import type { Reading } from './read.js';

/** `lag` counts the versions that have been made since the remote last had this store's head. */
export function remoteOf({ volume: { path, head }, daemon }: Reading) {
  const links = readLinks(path, head);
  // A remote that has never taken a push has no link.
  const url =
    daemon?.access?.url ??
    links?.url ??
    readHealth({ location: path, volumeId: toHex(head.volumeId) }, 'schedule')?.pushUrl;
  if (!url) return null;
  return {
    url,
    lag: head.nextVersion - (links?.shared[url]?.nextVersion ?? 0),
    upToDate: isShared(path, url, head),
    continuous: daemon?.access !== undefined,
    error: daemon?.remoteError ?? null,
  };
}
