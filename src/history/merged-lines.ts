/** Follows a path from a merge version into the line that was merged. */
import { leadsTo, type Version } from '../format/version.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Path } from '../volume/tree.js';

interface PathAt {
  readonly version: Version;
  readonly path: Path;
}

/** The version that a merge took, unless it is pruned, and the name that a path had there. */
function mergedInto({ versions }: ReadableVolume, { version, path }: PathAt): PathAt | undefined {
  const { cause, source } = version;
  const taken = cause === 'merge' && source !== undefined ? versions.find(source) : undefined;
  if (!taken) return undefined;
  const tree = versions.treeOf(taken);
  const inode = tree.resolve(path) ? undefined : versions.treeOf(version).resolve(path);
  const place = inode && tree.find(inode.number)?.places[0];
  return { version: taken, path: place ? tree.pathAt(place) : path };
}

/**
 * Yields the items of a path, newest first, together with those of each line that one of them has merged. `itemsAt` lists one
 * line's items up to a version, newest first, and `endOf` says where an item ends.
 */
export function* acrossMerges<Item>(
  volume: ReadableVolume,
  start: PathAt,
  itemsAt: (end: PathAt) => Iterator<Item>,
  endOf: (item: Item) => PathAt,
): Generator<Item> {
  const own = itemsAt(start);
  const waiting: { item: Item; end: PathAt; rest: Iterator<Item> }[] = [];
  const advance = (rest: Iterator<Item>): void => {
    const next = rest.next();
    if (next.done) return;
    const end = endOf(next.value);
    // A merged line is left where it joins one that is being followed.
    const isFollowed = () =>
      leadsTo(end.version, start.version) ||
      waiting.some((each) => each.end.version.number === end.version.number);
    if (rest !== own && isFollowed()) return;
    waiting.push({ item: next.value, end, rest });
    waiting.sort((a, b) => a.end.version.number - b.end.version.number);
  };
  advance(own);
  for (let newest; (newest = waiting.pop());) {
    yield newest.item;
    advance(newest.rest);
    const merged = mergedInto(volume, newest.end);
    if (merged) advance(itemsAt(merged));
  }
}
