/** Finds the versions that changed a path, with the help of the history index. */
import { sameList } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { isDirectory } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { isInHistoryOf, leadsTo, type Version } from '../format/version.js';
import { changedPaths } from '../volume/changed-inodes.js';
import { DELETIONS } from '../volume/index/path-keys.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { isWithin, type Path, type Tree } from '../volume/tree.js';
import { hasLostNodes, unlessLost } from './lost.js';

export interface HistoryQuery {
  readonly path: Path;
  /** Only this version and its ancestors count. */
  readonly tip: Version;
  /** The side lines that they have merged count too. */
  readonly withSides?: boolean;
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
  for (const each of changedPaths({ older, newer }))
    if (each.side === 'newer' && isWithin(each.path, path)) return true;
  return false;
}

/** The versions that changed `path` or something under it. */
export function* history(volume: ReadableVolume, query: HistoryQuery): Generator<Version> {
  const { versions } = volume;
  const { path, tip, backward, last } = query;
  const counts = query.withSides ? isInHistoryOf : leadsTo;
  const isPast = (number: VersionNumber) =>
    number > tip.number || (last !== undefined && (backward ? number < last : number > last));
  const beyond = backward ? Math.min(query.beyond ?? Infinity, tip.number + 1) : (query.beyond ?? -1);
  if (path === '') {
    if (backward && beyond <= 0) return;
    for (const version of versions.from(backward ? beyond - 1 : beyond + 1, backward)) {
      if (isPast(version.number)) return;
      if (counts(version, tip)) yield version;
    }
    return;
  }
  const hasLost = hasLostNodes(volume);
  for (const [number, certain] of volume.index.versionsChanging(versions, path, { beyond, backward })) {
    if (isPast(number)) return;
    const version = versions.find(number);
    if (!version || !counts(version, tip)) continue;
    // Comparing also finds out whether the path can still be read in a version that has lost nodes.
    const differs = () => {
      const parent = versions.parentOf(version);
      if (query.isPresent && !versions.treeOf(version).resolve(path)) return false;
      return differsAt(parent && versions.treeOf(parent), versions.treeOf(version), path);
    };
    if ((certain && !hasLost) || unlessLost(volume, differs)) yield version;
  }
}

/** The versions that may have deleted something, newest first. */
export function* deletingVersions(
  volume: ReadableVolume,
  kind: keyof typeof DELETIONS,
  query: Pick<HistoryQuery, 'tip' | 'beyond'>,
): Generator<Version> {
  const { versions, index } = volume;
  const { tip } = query;
  const beyond = Math.min(query.beyond ?? Infinity, tip.number + 1);
  for (const number of index.versionsDeleting(versions, kind, beyond)) {
    const version = versions.find(number);
    if (version && isInHistoryOf(version, tip)) yield version;
  }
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
