/** How far a store has been pushed. */
import { isShared, readLinks } from '../../remote/link.js';
import type { Reading } from './read.js';

/** `lag` counts the versions that have been made since the remote last had this store's head. */
export function remoteOf({ volume: { path, head }, daemon }: Reading) {
  const links = readLinks(path, head);
  const url = daemon?.access?.url ?? links?.url;
  if (!url) return null;
  return {
    url,
    lag: head.nextVersion - (links?.shared[url]?.nextVersion ?? 0),
    upToDate: isShared(path, url, head),
    continuous: daemon?.access !== undefined,
    error: daemon?.remoteError ?? null,
  };
}
