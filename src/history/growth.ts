/** Finds the path whose saves have added most to a store, from a sample of its versions. */

import { search } from '../flexlist/search.js';
import { type Inode, isFile } from '../format/inode.js';
import type { Version } from '../format/version.js';
import { changedInodes, fileBytes } from '../volume/changed-inodes.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { type Path, parentPath } from '../volume/tree.js';
import { firstRankFailing } from './calendar.js';

const SAMPLES = 64;

/** About what a version takes besides what it has changed. */
const VERSION_BYTES = 1024;

/** Only this many of a version's changes are looked at. */
const MOST_CHANGES = 32;

/** The file with the largest content among those that a version has changed. */
function largestChange({ nodes, versions }: ReadableVolume, version: Version): Path | undefined {
  let [largest, count] = [undefined as Inode | undefined, 0];
  for (const { newer } of changedInodes(nodes, {
    older: versions.parentOf(version)?.tree,
    newer: version.tree,
  })) {
    if (newer && isFile(newer) && (!largest || fileBytes(newer) > fileBytes(largest))) largest = newer;
    if (++count === MOST_CHANGES) break;
  }
  return largest && versions.treeOf(version).pathAt(largest.places[0]);
}

/** The deepest file or folder that accounts for over half of the growth since a time, or else the largest share of it. */
export function fastestGrowing(volume: ReadableVolume, since: number): Path | undefined {
  const { nodes, versions } = volume;
  const low = firstRankFailing(versions, [0, versions.count - 1], ({ time }) => time < since);
  // A version is drawn by the bytes that it has changed, and by what any version takes.
  const before = search(nodes, versions.root, 'rank', low).weight;
  const [weight, overhead] = [versions.root.weight - before, VERSION_BYTES * (versions.count - low)];
  const counts = new Map<Path, number>();
  for (let sample = 0; sample < SAMPLES; sample++) {
    const at = Math.floor(((sample + 0.5) / SAMPLES) * (weight + overhead));
    const rank =
      at < weight
        ? search(nodes, versions.root, 'weight', before + at).rank
        : low + Math.floor((at - weight) / VERSION_BYTES);
    for (let path = largestChange(volume, versions.atRank(rank)); path; path = parentPath(path))
      counts.set(path, (counts.get(path) ?? 0) + 1);
  }
  const scoreOf = ([path, count]: [Path, number]) => (count > SAMPLES / 2 ? SAMPLES + path.length : count);
  return [...counts].sort((a, b) => scoreOf(b) - scoreOf(a)).at(0)?.[0];
}
