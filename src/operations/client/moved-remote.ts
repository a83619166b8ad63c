/** Carries unpushed saves to a remote's new address. A cache belongs to one URL, so they would otherwise stay behind. */
import { existsSync } from 'node:fs';
import { mountOfStore } from '../../mounts/mount-table.js';
import { cachePath } from '../../remote/cache/cache-file.js';
import { connect } from '../../remote/connect.js';
import { moveStore } from '../../remote/keep-aside.js';
import { isShared, type Links, readLinks } from '../../remote/link.js';
import { anchorRemote, findHead, judgeHead, type RemoteHead } from '../../remote/remote-head.js';
import type { Access } from '../../remote/remote.js';
import { removeStoreFile } from '../../store/sqlite/file.js';
import { allAnchors, readAnchor } from '../../trust/anchor.js';
import { UntrustedError } from '../../trust/judge.js';
import { UnreachableError } from '../../util/errors.js';
import type { Frontend } from '../frontend.js';
import { gatherSaves, peekAtHead } from '../store-files.js';

interface Stranded {
  readonly path: string;
  readonly links: Links;
}

async function hasUnpushed({ path, links }: Stranded): Promise<boolean> {
  return !isShared(path, links.url, await peekAtHead(path));
}

/** The unmounted caches of other URLs than this one that hold unpushed saves. */
async function strandedCaches(url: string): Promise<Stranded[]> {
  const found: Stranded[] = [];
  for (const { anchor, current } of allAnchors()) {
    const { path } = anchor;
    const links = current && path.endsWith('.cache') ? readLinks(path) : undefined;
    if (
      !links ||
      links.url === url ||
      cachePath(links.url) !== path ||
      !existsSync(path) ||
      mountOfStore(path)
    )
      continue;
    if (await hasUnpushed({ path, links }).catch(() => false)) found.push({ path, links });
  }
  return found;
}

/** Why a cache cannot move to the remote whose head is `theirs`, or undefined if it can. */
async function obstacleTo(url: string, theirs: RemoteHead, { links }: Stranded): Promise<string | undefined> {
  const old = readAnchor(links.url);
  try {
    // The cache may have dropped whatever the old address had, so the new one must have all of that.
    judgeHead(url, { ...theirs, anchors: old ? [old] : [] });
  } catch (error) {
    if (!(error instanceof UntrustedError)) throw error;
    return `${url} lacks some of what that had`;
  }
  const path = cachePath(url);
  const own = existsSync(path) ? readLinks(path) : undefined;
  if (mountOfStore(path)) return `${url} is mounted`;
  return own && (await hasUnpushed({ path, links: own })) ? `other saves wait for ${url}` : undefined;
}

/** If another URL's cache has unpushed saves of the volume that is now at `url`, makes it the cache of `url`. */
export async function adoptStrandedSaves(
  url: string,
  accessTo: () => Promise<Access>,
  { notify }: Frontend,
): Promise<void> {
  const caches = await strandedCaches(url);
  if (caches.length === 0) return;
  const remote = await connect(await accessTo());
  const theirs = await findHead(remote)
    .catch((error: unknown) => {
      if (!(error instanceof UnreachableError)) throw error;
    })
    .finally(() => remote.close());
  if (!theirs) return;
  for (const cache of caches.filter(({ links }) => links.volumeId === theirs.summary.volumeId)) {
    const { path, links } = cache;
    const obstacle = await obstacleTo(url, theirs, cache);
    if (obstacle) {
      notify(
        `saves for ${links.url} are not pushed yet, and cannot go here, because ${obstacle}; flexfs push ${links.url} sends them`,
      );
      continue;
    }
    judgeHead(url, theirs);
    await gatherSaves(path);
    await anchorRemote(url, theirs.summary);
    const own = cachePath(url);
    removeStoreFile(own);
    await moveStore(path, own, { ...links, url, shared: { [url]: links.shared[links.url] } });
    notify(`the saves that were waiting for ${links.url} now go to ${url}`);
  }
}
