/** Lists the versions that changed a path one by one. `timeline.ts` groups them into saves and bursts. */
import { isDirectory, type Inode } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { leadsTo, type Version } from '../format/version.js';
import { isEditorsOwn } from '../volume/editor-files.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, type Path } from '../volume/tree.js';
import { changesIn, type Changes } from './changes.js';
import { deletingVersions, differsAt, history } from './history.js';
import { acrossMerges } from './merged-lines.js';
import { treeBeforeWork, saveAround } from './saves.js';
import { lastUpTo } from './select.js';
import { isBackdated } from './time-order.js';
import { nameBefore } from './timeline.js';
import type { PathChange } from './tree-diff.js';

export interface Period {
  readonly since?: number;
  readonly until?: number;
}

export interface LogQuery extends Period {
  readonly path: Path;
  readonly limit: number;
  /** If the path was renamed, continue with its old name. If a merge changed it, continue in the merged line too. */
  readonly follow?: boolean;
  /** Only versions that deleted something, and only their deletions. `notable` leaves out temporary files. */
  readonly deleted?: 'any' | 'notable';
  readonly only?: (version: Version) => boolean;
}

export interface LogEntry {
  readonly version: Version;
  /** The name that the path had in this version. */
  readonly path: Path;
  /** The version's changes under the path, computed on the first call. */
  details(): Changes;
}

/** An exclusive upper bound on the numbers of the versions within a period. */
export function boundOf({ versions, head }: ReadableVolume, { until }: Period): VersionNumber {
  // A side line gets its numbers when it is merged, which may be long after its times.
  const last = until === undefined || head.writers ? 'unordered' : lastUpTo(versions, until);
  return last === 'unordered' ? Infinity : (last?.number ?? -1) + 1;
}

/**
 * Filters items, given newest first, to those whose version lies within a period. Stops at the first that is
 * too old, unless the clock seems to have been set back.
 */
export function* during<Item>(
  volume: ReadableVolume,
  period: Period,
  items: Iterable<Item>,
  versionOf: (item: Item) => Version,
): Generator<Item> {
  const { since = -Infinity, until = Infinity } = period;
  let isOrdered = true;
  for (const item of items) {
    const version = versionOf(item);
    if (
      version.time < since &&
      version.sideOf === undefined &&
      (isOrdered &&= !isBackdated(volume.versions, version))
    )
      return;
    if (version.time >= since && version.time <= until) yield item;
  }
}

/**
 * Filters out the deletions of temporary files: those that existed only within the version's burst, editors'
 * swap and backup files, and those that a save recreated at once.
 */
function notableDeletions(
  volume: ReadableVolume,
  version: Version,
  deletions: readonly PathChange[],
): PathChange[] {
  const tip = volume.kind.lastListed(volume);
  const before = treeBeforeWork(volume, version, tip);
  const after = volume.versions.treeOf(saveAround(volume, version, tip).last);
  // A file that was renamed and then deleted is lost too, unless a save has put another under its old name.
  const hasLeftItsName = (inode?: Inode) =>
    before.find(inode?.number ?? 0)?.places.some((place) => !after.resolve(before.pathAt(place)));
  return deletions.filter(
    ({ path, older }) =>
      !isEditorsOwn(baseName(path)) &&
      !after.resolve(path) &&
      (before.resolve(path) || hasLeftItsName(older)),
  );
}

/**
 * The files that a version deleted. People read the `notable` list, so it may stop after the first few of
 * very many.
 */
function deletionsIn(volume: ReadableVolume, version: Version, { path, deleted }: LogQuery): Changes {
  const newer = volume.versions.treeOf(version);
  // A file that only moved, as an editor's temporary one does, is not lost.
  const isLost = ({ kind, older }: PathChange) => kind === 'deleted' && !newer.find(older?.number ?? 0);
  const among = (limit?: number): Changes => {
    const { changes, complete } = changesIn(volume, { first: version, last: version }, path, { limit });
    const lost = changes.filter(isLost);
    return {
      changes: deleted === 'notable' && lost.length > 0 ? notableDeletions(volume, version, lost) : lost,
      complete,
    };
  };
  const first = deleted === 'notable' ? among() : undefined;
  return first && (first.complete || first.changes.length > 0) ? first : among(Infinity);
}

function entryOf(
  volume: ReadableVolume,
  version: Version,
  query: LogQuery,
  path: Path,
): LogEntry | undefined {
  const { versions } = volume;
  let known: Changes | undefined;
  if (query.deleted) {
    known = deletionsIn(volume, version, query);
    if (known.changes.length === 0) return undefined;
  } else if (path !== '') {
    // The index may name a version by mistake: its keys are short, and pruning leaves rows behind.
    const [newer, parent] = [versions.treeOf(version), versions.parentOf(version)];
    const inode = newer.resolve(path);
    if (!(inode && isDirectory(inode)) && !differsAt(parent && versions.treeOf(parent), newer, path))
      return undefined;
  }
  return {
    version,
    path,
    details: () => (known ??= changesIn(volume, { first: version, last: version }, path)),
  };
}

type Candidate = Pick<LogEntry, 'version' | 'path'>;

function* candidatesOf(
  volume: ReadableVolume,
  query: LogQuery,
  { version: tip, path }: Candidate,
): Generator<Candidate> {
  const { follow, deleted } = query;
  // Renames after the period matter too when following.
  const beyond = follow ? Infinity : boundOf(volume, query);
  const withSides = tip.sideOf === undefined;
  let found = deleted
    ? deletingVersions(volume, deleted, { tip, beyond })
    : history(volume, { path, tip, backward: true, beyond, withSides });
  for (let next = found.next(); !next.done; next = found.next()) {
    const version = next.value;
    yield { version, path };
    const earlier =
      follow && leadsTo(version, tip)
        ? nameBefore(volume, { first: version, last: version }, path)
        : undefined;
    if (earlier !== undefined)
      found = history(volume, {
        path: (path = earlier),
        tip,
        backward: true,
        beyond: version.number,
        withSides,
      });
  }
}

/** The versions of the branch in use that changed a path, newest first. */
export function* logEntries(volume: ReadableVolume, query: LogQuery): Generator<LogEntry> {
  let left = query.limit;
  const start = { version: volume.kind.lastListed(volume), path: query.path };
  const upTo = (end: Candidate) => candidatesOf(volume, query, end);
  const candidates =
    query.follow && query.path !== '' ? acrossMerges(volume, start, upTo, (each) => each) : upTo(start);
  // With `follow`, a side line is also reached through its merge.
  const listed = new Set<VersionNumber>();
  for (const { version, path } of during(volume, query, candidates, ({ version }) => version)) {
    if (listed.has(version.number)) continue;
    if (version.sideOf !== undefined) listed.add(version.number);
    const entry = (query.only?.(version) ?? true) ? entryOf(volume, version, query, path) : undefined;
    if (!entry) continue;
    yield entry;
    if (--left === 0) return;
  }
}

/** True if any version of the branch in use has held a path. */
export function hasHistory(volume: ReadableVolume, path: Path): boolean {
  return (
    volume.versions.treeOf(volume.tip).resolve(path) !== undefined ||
    !logEntries(volume, { path, limit: 1 }).next().done
  );
}
