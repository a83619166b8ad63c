/** Finds the versions that changed a path, with the help of the path index. */
import { sameList } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { isDirectory } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { leadsTo, type Version } from '../format/version.js';
import { changedInodes } from '../volume/changed-inodes.js';
import { DELETIONS } from '../volume/index/path-index.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { isWithin, parentPath, type Path, type Tree } from '../volume/tree.js';
import { hasLostNodes, unlessLost } from './lost.js';

export interface HistoryQuery {
  readonly path: Path;
  /** Only this version and its ancestors count. */
  readonly tip: Version;
  readonly backward: boolean;
  /** Start after this version number, or before it if `backward` is set. */
  readonly beyond?: VersionNumber;
  /** Stop after this version number. */
  readonly last?: VersionNumber;
  /** Leave out the versions that removed the folder `path`. */
  readonly isPresent?: boolean;
}

/** True if `path`, or anything under it, differs between two trees. */
export function differsAt(older: Tree | undefined, newer: Tree, path: Path): boolean {
  const before = older?.resolve(path);
  const after = newer.resolve(path);
  if (!older || !before || !after) return before !== after;
  const record = (tree: Tree) => findKey(tree.nodes, tree.root, before.number)?.data;
  if (before.number !== after.number || !sameList(before.content, after.content)) return true;
  if (record(older) !== record(newer)) return true;
  if (!isDirectory(after)) return false;
  for (const change of changedInodes(newer.nodes, { older: older.root, newer: newer.root })) {
    if (change.newer?.places.some((place) => isWithin(newer.pathAt(place), path))) return true;
  }
  return false;
}

/**
 * Yields the versions that may have changed a path. It merges sorted sequences: the path index's entries for
 * the path, its sweeps over the path or an ancestor, and the versions that are not indexed yet. The flag is
 * true if only the path's own entries have the version, so that no trees need comparing.
 */
function* candidates(
  volume: ReadableVolume,
  query: HistoryQuery,
  beyond: number,
): Generator<[VersionNumber, boolean]> {
  const { pathIndex, versions } = volume;
  const { path, backward } = query;
  const { indexed } = pathIndex;
  const keys = [pathIndex.keyOf(path), pathIndex.sweepKeyOf('')];
  for (let above = path; above !== ''; above = parentPath(above)) keys.push(pathIndex.sweepKeyOf(above));
  const runs: Iterator<VersionNumber, undefined>[] = keys.map((key) =>
    pathIndex.versionsUnder(key, beyond, backward),
  );
  runs.push(
    (function* () {
      for (const { number } of versions.from(
        backward ? beyond - 1 : Math.max(beyond + 1, indexed),
        backward,
      )) {
        if (number < indexed) break;
        yield number;
      }
      return undefined;
    })(),
  );
  const heads = runs.map((run) => run.next().value);
  for (;;) {
    const live = heads.filter((head) => head !== undefined);
    if (live.length === 0) return;
    const number = backward ? Math.max(...live) : Math.min(...live);
    yield [number, heads.lastIndexOf(number) === 0 && !pathIndex.isDamaged];
    for (let i = 0; i < runs.length; i++) if (heads[i] === number) heads[i] = runs[i].next().value;
  }
}

/** The versions that changed `path` or something under it. */
export function* history(volume: ReadableVolume, query: HistoryQuery): Generator<Version> {
  const { versions } = volume;
  const { path, tip, backward, last } = query;
  const isPast = (number: VersionNumber) =>
    number > tip.number || (last !== undefined && (backward ? number < last : number > last));
  const beyond = backward ? Math.min(query.beyond ?? Infinity, tip.number + 1) : (query.beyond ?? -1);
  if (path === '') {
    if (backward && beyond <= 0) return;
    for (const version of versions.from(backward ? beyond - 1 : beyond + 1, backward)) {
      if (isPast(version.number)) return;
      if (leadsTo(version, tip)) yield version;
    }
    return;
  }
  const hasLost = hasLostNodes(volume);
  for (const [number, certain] of candidates(volume, query, beyond)) {
    if (isPast(number)) return;
    const version = versions.find(number);
    if (!version || !leadsTo(version, tip)) continue;
    // Comparing also finds out whether the path can still be read in a version that has lost nodes.
    const differs = () => {
      const parent = versions.parentOf(version);
      if (query.isPresent && !versions.treeOf(version).resolve(path)) return false;
      return differsAt(parent && versions.treeOf(parent), versions.treeOf(version), path);
    };
    if ((certain && !hasLost) || unlessLost(volume, differs)) yield version;
  }
}

/** The versions that may have deleted something under a path, newest first. */
export function* deletingVersions(
  volume: ReadableVolume,
  kind: keyof typeof DELETIONS,
  query: Omit<HistoryQuery, 'backward'>,
): Generator<Version> {
  const { versions, pathIndex } = volume;
  const { tip } = query;
  const { indexed, deletionsFrom } = pathIndex;
  const beyond = Math.min(query.beyond ?? Infinity, tip.number + 1);
  for (const version of history(volume, { ...query, backward: true })) {
    if (version.number < indexed) break;
    yield version;
  }
  for (const number of pathIndex.versionsUnder(DELETIONS[kind], Math.min(beyond, indexed), true)) {
    if (number < deletionsFrom) break;
    const version = versions.find(number);
    if (version && leadsTo(version, tip)) yield version;
  }
  yield* history(volume, { ...query, backward: true, beyond: Math.min(beyond, deletionsFrom) });
}

/** The newest of `tip` and its ancestors whose number is at most this. */
export function ancestorAt(volume: ReadableVolume, number: VersionNumber, tip: Version): Version | undefined {
  const [ancestor] = history(volume, { path: '', tip, backward: true, beyond: number + 1 });
  return ancestor;
}

/**
 * The last version on the way from `first` to `tip` that passes a test, and the one after it unless that is the tip. `first` must
 * pass. The search goes in growing steps, so its time follows the distance and not the length of history.
 */
export function lastWhere(
  volume: ReadableVolume,
  first: Version,
  tip: Version,
  passes: (version: Version) => boolean,
): [last: Version, next?: Version] {
  if (passes(tip)) return [tip];
  const { versions } = volume;
  const at = (rank: number) => ancestorAt(volume, versions.atRank(rank).number, tip) as Version;
  let [low, high] = [versions.rankOf(first.number), versions.rankOf(tip.number)];
  for (let step = 1; high - low > 1; step *= 2) {
    const middle = Math.min(low + step, (low + high) >> 1);
    if (passes(at(middle))) low = middle;
    else high = middle;
  }
  return [at(low), at(high)];
}
