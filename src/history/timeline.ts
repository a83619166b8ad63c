/**
 * Groups history as people think of it: one item for each save, or for a whole burst if it has many saves.
 */
import { isDirectory } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { sameContent } from '../format/same-inodes.js';
import type { Version } from '../format/version.js';
import { isByProgram, SYNC_PROGRAM } from '../volume/authorship.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Path } from '../volume/tree.js';
import type { VersionFilter } from './author-filter.js';
import { burstOf, bursts, narrowed, type Burst, type Span } from './bursts.js';
import { changesAcross, gitFolderOf, isEmpty, notable, type Changes } from './changes.js';
import { history } from './history.js';
import { acrossMerges } from './merged-lines.js';
import { MAX_SAVE_VERSIONS, savesAmong, savesOfFile, type FileSave } from './saves.js';
import { withSideLines } from './side-lines.js';
import { type PathChange } from './tree-diff.js';

/** A burst of at least this many saves is folded into one item. */
const MANY_SAVES = 10;

/**
 * A burst that other programs interrupted more often than this is several items, so that each takes little
 * time.
 */
const MAX_SPANS = 30;

/** The changes in a `.git` folder are shown as one, so an item looks this far for the others. */
const MAX_CHANGES_WITH_GIT = 2000;

export interface Item extends Burst {
  /** `path` is the name after the item's versions, and `from` the name before them. */
  readonly path: Path;
  readonly from: Path;
  /** True if the item stands for many saves. */
  readonly isFolded?: boolean;
  readonly isFile?: boolean;
  readonly changes: Changes;
}

export interface TimelineQuery {
  readonly path: Path;
  readonly tip: Version;
  /** If the path was renamed, continue with its old name. */
  readonly follow?: boolean;
  /** Start below this number. */
  readonly beyond?: VersionNumber;
}

/** Whether a path is a folder, or was one when it was last there. */
export function isFolderPath(volume: ReadableVolume, path: Path, tip: Version): boolean {
  const { versions } = volume;
  const inodeIn = (version?: Version) => version && versions.treeOf(version).resolve(path);
  let inode = inodeIn(tip);
  for (const version of inode ? [] : history(volume, { path, tip, backward: true }))
    if ((inode = inodeIn(versions.parentOf(version)))) break;
  return inode !== undefined && isDirectory(inode);
}

/** The name that a path had before some versions, if they renamed it or a folder above it. */
export function nameBefore(
  { versions }: ReadableVolume,
  { first, last }: Span,
  path: Path,
): Path | undefined {
  const parent = versions.parentOf(first);
  const older = parent && versions.treeOf(parent);
  const inode = versions.treeOf(last).resolve(path);
  if (!older || !inode || older.resolve(path)) return undefined;
  const place = older.find(inode.number)?.places[0];
  return place && older.pathAt(place);
}

function changeOf({ path, from, older, newer }: FileSave): PathChange {
  if (from !== path) return { kind: 'renamed', path, from, older, newer };
  if (!older || !newer) return { kind: newer ? 'added' : 'deleted', path, older, newer };
  return { kind: sameContent(older, newer) ? 'attributes' : 'modified', path, older, newer };
}

/** The item for a whole burst or run. Every account of what one has changed comes from here. */
export function itemOf(
  volume: ReadableVolume,
  burst: Burst,
  path: Path,
  options?: { limit: number; expand?: boolean },
): Item {
  const { spans, run } = burst;
  let changes = changesAcross(volume, spans, path, { ...options, run });
  if (!options && !changes.complete && changes.changes.some((change) => gitFolderOf(change.path)))
    changes = changesAcross(volume, spans, path, { limit: MAX_CHANGES_WITH_GIT, run });
  return { ...burst, path, from: path, changes: notable(changes, run !== undefined) };
}

/** The item for one version, with every change that it has made. */
export function itemOfVersion(version: Version, path: Path, changes: Changes): Item {
  return { ...burstOf({ first: version, last: version }), path, from: path, changes };
}

/** One item for each burst that changed a folder, even if none of its changes is notable. */
export function* burstsIn(
  volume: ReadableVolume,
  { path, tip, follow, beyond }: TimelineQuery,
  mostSpans?: number,
): Generator<Item> {
  for (
    let found = bursts(volume, { path, tip, beyond }, mostSpans), next = found.next();
    !next.done;
    next = found.next()
  ) {
    const burst = next.value;
    const from = (follow && nameBefore(volume, burst, path)) || path;
    yield { ...itemOf(volume, burst, path), from };
    if (from !== path)
      found = bursts(volume, { path: (path = from), tip, beyond: burst.first.number }, mostSpans);
  }
}

/** Splits a burst into saves. Returns undefined if it has too many versions to examine or saves to list. */
function savesOf(volume: ReadableVolume, burst: Item): Item[] | undefined {
  const { path, first, last } = burst;
  if (first.number === last.number) return [burst];
  const versions: Version[] = [];
  for (const span of burst.spans.toReversed()) {
    for (const version of history(volume, {
      path,
      tip: span.last,
      backward: false,
      beyond: span.first.number - 1,
    }))
      if (versions.push(version) > MAX_SAVE_VERSIONS) return undefined;
  }
  const saves = savesAmong(volume, versions, path)
    .reverse()
    .map((span) => {
      const from = (burst.from !== path && nameBefore(volume, span, path)) || path;
      return { ...itemOf(volume, span, path), from };
    });
  return saves.filter(({ changes }) => !isEmpty(changes)).length < MANY_SAVES ? saves : undefined;
}

/**
 * The items of a path, newest first. Items with no notable change are yielded too, so that the caller gets
 * regular chances to stop.
 */
export function* ownTimeline(volume: ReadableVolume, query: TimelineQuery): Generator<Item> {
  const { path, tip, follow = false } = query;
  if (path !== '' && !isFolderPath(volume, path, tip)) {
    for (const save of savesOfFile(volume, path, tip, follow)) {
      const changes = { changes: [changeOf(save)], complete: true };
      yield { ...burstOf(save), path: save.path, from: save.from, isFile: true, changes };
    }
    return;
  }
  // Bursts can interleave, so their saves are buffered here, newest last, and yielded in order.
  const waiting: Item[] = [];
  for (const burst of burstsIn(volume, query, MAX_SPANS)) {
    const isFolded = burst.run !== undefined || burst.first.number < burst.last.number;
    waiting.push(...((burst.run ? undefined : savesOf(volume, burst)) ?? [{ ...burst, isFolded }]));
    waiting.sort((a, b) => a.last.number - b.last.number);
    while (waiting.length > 0 && waiting[waiting.length - 1].last.number >= burst.last.number)
      yield waiting.pop() as Item;
  }
  yield* waiting.reverse();
}

/** As `ownTimeline`, with the side lines. With `follow`, it also has the items of the forks from which merges have brought changes of the path. */
export function timeline(volume: ReadableVolume, query: TimelineQuery): Generator<Item> {
  return withSideLines(volume, query, (tip) => withForks(volume, { ...query, tip }));
}

function withForks(volume: ReadableVolume, query: TimelineQuery): Generator<Item> {
  if (!query.follow || query.path === '') return ownTimeline(volume, query);
  return acrossMerges(
    volume,
    { version: query.tip, path: query.path },
    ({ version: tip, path }) => ownTimeline(volume, { ...query, tip, path }),
    ({ last: version, path }) => ({ version, path }),
  );
}

/**
 * True if an item is worth showing. In the log of the whole drive, a command such as a rollback is shown even
 * if it changed only times.
 */
export function isNotable({ changes, last, path }: Item): boolean {
  // A merge that another machine has overtaken is made again, and the later one says the same.
  if (last.cause === 'merge' && last.sideOf !== undefined && last.program === SYNC_PROGRAM) return false;
  return !isEmpty(changes) || (path === '' && !isByProgram(last));
}

/** One item for each run that changed a path, newest first. */
export function* runsIn(volume: ReadableVolume, query: TimelineQuery): Generator<Item> {
  for (const burst of withSideLines(volume, query, (tip) => bursts(volume, { ...query, tip })))
    if (burst.run) yield { ...itemOf(volume, burst, query.path), isFolded: true };
}

/** The part of an item that some authors made, if there is one. A run has many authors, and any other item counts as a whole. */
export function partBy(volume: ReadableVolume, item: Item, passes: VersionFilter): Item | undefined {
  const { run, path, first, last } = item;
  if (!run) return passes(first) || passes(last) ? item : undefined;
  const part = narrowed(volume, item, passes);
  return part && { ...item, ...itemOf(volume, part, path) };
}
