/** Follows a file forward through saves that replace its inode. */
import type { Place } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import { leadsTo, type Version } from '../format/version.js';
import type { Versions } from '../volume/versions.js';

/** A save may rename a file this many versions before it deletes it, or make it again this many after. */
const REACH = 6;
const MAX_SAVES = 200;

function lastUpTo(versions: Versions, bound: VersionNumber, tip: Version): Version | undefined {
  for (const version of versions.from(bound, true)) if (leadsTo(version, tip)) return version;
  return undefined;
}

/**
 * The last version that holds an inode, by binary search. `since` must hold the inode, and `tip` must not.
 */
function lastHolding(versions: Versions, inode: InodeNumber, since: Version, tip: Version): Version {
  let [low, high] = [since.number, tip.number];
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    if (versions.treeOf(lastUpTo(versions, middle, tip) ?? since).find(inode)) low = middle;
    else high = middle;
  }
  return lastUpTo(versions, low, tip) ?? since;
}

/** The inode that appears at one of an inode's last places just after that inode is deleted, if any. */
function successorOf(versions: Versions, inode: InodeNumber, since: Version, tip: Version) {
  const last = lastHolding(versions, inode, since, tip);
  const places: Place[] = [];
  for (
    let version: Version | undefined = last, count = 0;
    version && count < REACH;
    version = versions.parentOf(version), count++
  )
    places.push(...(versions.treeOf(version).find(inode)?.places ?? []));
  let count = 0;
  for (const version of versions.from(last.number + 1)) {
    if (count++ === REACH) break;
    const tree = versions.treeOf(version);
    for (const place of leadsTo(version, tip) ? places : []) {
      const folder = tree.find(place.parent);
      const successor = folder && tree.child(folder, place.name);
      if (successor) return { number: successor.number, version };
    }
  }
  return undefined;
}

/** Yields the chain of inodes that replaced an inode of `since`, oldest first, up to one that `tip` holds. */
export function* successorsOf(versions: Versions, inode: InodeNumber, since: Version, tip: Version) {
  for (let count = 0; count < MAX_SAVES && !versions.treeOf(tip).find(inode); count++) {
    const next = successorOf(versions, inode, since, tip);
    if (!next) return;
    yield next;
    [inode, since] = [next.number, next.version];
  }
}
