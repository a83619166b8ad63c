/** The remotes that every writable mount of a store keeps up to date. */

import type { Head } from '../format/head.js';
import { type Links, changeLinks } from './link.js';
import type { Access } from './remote.js';
import { diskPathOf } from './urls.js';

/** Which of some remotes orders the machines: the one that other machines' heads have come from, or else the first that is no disk. */
export function orderingUrl(urls: readonly string[], links: Links | undefined): string | undefined {
  return (
    urls.find((url) => links?.shared[url]?.isSource) ?? urls.find((url) => !diskPathOf(url)) ?? urls.at(0)
  );
}

/** The remote to use if none is named. */
export function usualUrl(links: Links | undefined): string | undefined {
  return (
    orderingUrl(links?.kept?.map(({ url }) => url) ?? [], links) ??
    (links?.isRemoved ? undefined : links?.url)
  );
}

/** Has every writable mount keep a remote up to date. */
export function keepRemote(storePath: string, head: Head, access: Access): Promise<void> {
  return changeLinks(storePath, head, access.url, (links) => {
    const { kept = [] } = links;
    const isKnown = kept.some(({ url }) => url === access.url);
    return {
      ...links,
      kept: isKnown ? kept.map((each) => (each.url === access.url ? access : each)) : [...kept, access],
    };
  });
}

/** Forgets all about a remote but its anchor. */
export function forgetRemote(storePath: string, head: Head, url: string): Promise<void> {
  return changeLinks(storePath, head, url, (links) => {
    const shared = Object.fromEntries(Object.entries(links.shared).filter(([each]) => each !== url));
    const kept = links.kept?.filter((each) => each.url !== url);
    const last =
      links.url === url || links.isRemoved ? (kept?.at(0)?.url ?? Object.keys(shared).at(-1)) : links.url;
    return { ...links, shared, kept, url: last ?? url, isRemoved: last ? undefined : true };
  });
}
