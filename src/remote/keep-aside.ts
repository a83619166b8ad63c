import { moveStoreFile } from '../store/sqlite/file.js';
import { readAnchor, setAnchorAside, writeAnchor } from '../trust/anchor.js';
import { forgetLinks, readLinks, writeLinks } from './link.js';

/**
 * Renames an unmounted store out of the way, together with its anchor and its list of remotes. Returns the
 * new path.
 */
export async function keepAside(path: string, reason: string): Promise<string> {
  const aside = `${path}.${reason}-${new Date().toISOString().replace(/\D/g, '').slice(0, 14)}`;
  const [anchor, links] = [readAnchor(path), readLinks(path)];
  if (anchor) await writeAnchor({ ...anchor, path: aside });
  if (links) await writeLinks(aside, links);
  moveStoreFile(path, aside);
  setAnchorAside(path);
  forgetLinks(path);
  return aside;
}
