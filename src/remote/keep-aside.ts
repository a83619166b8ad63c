import { moveStoreFile } from '../store/sqlite/file.js';
import { readAnchor, setAnchorAside, writeAnchor } from '../trust/anchor.js';
import { forgetLinks, readLinks, writeLinks } from './link.js';

/** Renames an unmounted store, together with its anchor and its list of remotes. */
export async function moveStore(from: string, to: string, links = readLinks(from)): Promise<void> {
  const anchor = readAnchor(from);
  if (anchor) await writeAnchor({ ...anchor, path: to });
  if (links) await writeLinks(to, links);
  moveStoreFile(from, to);
  setAnchorAside(from);
  forgetLinks(from);
}

/** Moves an unmounted store out of the way. Returns the new path. */
export async function keepAside(path: string, reason: string): Promise<string> {
  const aside = `${path}.${reason}-${new Date().toISOString().replace(/\D/g, '').slice(0, 14)}`;
  await moveStore(path, aside);
  return aside;
}
