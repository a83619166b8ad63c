/** Finds the path whose saves have added most to a store, from a sample of its versions. */

import { search } from '../flexlist/search.js';
import { type Inode, isFile } from '../format/inode.js';
import { leadsTo, type Version } from '../format/version.js';
import { changedInodes, fileBytes } from '../volume/changed-inodes.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { SQLITE_JOURNALS, isDatabase } from '../volume/sqlite-files.js';
import { type Path, type Tree, parentPath } from '../volume/tree.js';
import { firstRankFailing } from './calendar.js';
import { documentAt } from './earlier-names.js';
import { saveAround } from './saves.js';

const SAMPLES = 64;

/** About what a version takes besides what it has changed. */
const VERSION_BYTES = 1024;

/** Only this many of a version's changes are looked at. */
const MOST_CHANGES = 32;

/** The database that a path is a journal or the shared memory of, or else the path itself. */
function databaseOr(volume: ReadableVolume, tree: Tree, path: Path): Path {
  const end = [...SQLITE_JOURNALS, '-shm'].find((each) => path.endsWith(each));
  const database = end && path.slice(0, -end.length);
  return database && isDatabase(volume, tree.resolve(database)) ? database : path;
}

/**
 * The file with the largest content among those that a version has changed. A helper file counts as the file that it
 * serves, since timing decides which of the two a version holds: a database's journal, or the temporary file of a save.
 */
function largestChange(volume: ReadableVolume, version: Version): Path | undefined {
  const { nodes, versions, tip } = volume;
  let [largest, count] = [undefined as Inode | undefined, 0];
  for (const { newer } of changedInodes(nodes, {
    older: versions.parentOf(version)?.tree,
    newer: version.tree,
  })) {
    if (newer && isFile(newer) && (!largest || fileBytes(newer) > fileBytes(largest))) largest = newer;
    if (++count === MOST_CHANGES) break;
  }
  if (!largest) return undefined;
  const saved = versions.treeOf(leadsTo(version, tip) ? saveAround(volume, version).last : version);
  const kept = saved.find(largest.number);
  const tree = kept ? saved : versions.treeOf(version);
  const path = tree.pathAt((kept ?? largest).places[0]);
  const document = documentAt(path);
  return document && tree.resolve(document) ? document : databaseOr(volume, tree, path);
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
