/** History as people think of it: one item for each save, or for a whole burst where that has many. */
import { isDirectory } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import { isByProgram } from '../authorship.js';
import type { ReadableVolume } from '../interfaces.js';
import type { Path } from '../tree.js';
import { burstOf, bursts, countIn, type Burst, type Span } from './bursts.js';
import { changesAcross, isEmpty, notable, type Changes } from './changes.js';
import { history } from './history.js';
import { MAX_SAVE_VERSIONS, savesAmong, savesOfFile, type FileSave } from './saves.js';
import { sameContent, type PathChange } from './tree-diff.js';

/** A burst of this many saves is one item. */
const MANY_SAVES = 10;

/** A burst that other programs interrupted more often than this is several items, so that each takes little time. */
const MAX_SPANS = 30;

export interface Item extends Burst {
  /** The name that the path had afterwards, and before. */
  readonly path: Path;
  readonly from: Path;
  /** It stands for many saves. */
  readonly isFolded?: boolean;
  readonly isFile?: boolean;
  readonly changes: Changes;
}

export interface TimelineQuery {
  readonly path: Path;
  readonly tip: Version;
  /** Go on under the old name when the path was renamed. */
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

/** One item for each burst that changed a folder, also if nothing notable came of it. */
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
    yield { ...burst, path, from, changes: notable(changesAcross(volume, burst.spans, path)) };
    if (from !== path)
      found = bursts(volume, { path: (path = from), tip, beyond: burst.first.number }, mostSpans);
  }
}

/** Nothing if the burst has too many versions to be gone through, or too many saves to be listed. */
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
      return { ...span, path, from, changes: notable(changesAcross(volume, span.spans, path)) };
    });
  return saves.filter(({ changes }) => !isEmpty(changes)).length < MANY_SAVES ? saves : undefined;
}

/** The items of a path, newest first. Those that changed nothing notable come too, so that the caller can stop at any time. */
export function* timeline(volume: ReadableVolume, query: TimelineQuery): Generator<Item> {
  const { path, tip, follow = false } = query;
  if (path !== '' && !isFolderPath(volume, path, tip)) {
    for (const save of savesOfFile(volume, path, tip, follow)) {
      const changes = { changes: [changeOf(save)], complete: true };
      yield { ...burstOf(save), path: save.path, from: save.from, isFile: true, changes };
    }
    return;
  }
  // The saves of bursts that interrupted each other wait here until their turn, newest last.
  const waiting: Item[] = [];
  for (const burst of burstsIn(volume, query, MAX_SPANS)) {
    const isFolded = burst.run !== undefined || countIn(volume, burst) > 1;
    waiting.push(...((burst.run ? undefined : savesOf(volume, burst)) ?? [{ ...burst, isFolded }]));
    waiting.sort((a, b) => a.last.number - b.last.number);
    while (waiting.length > 0 && waiting[waiting.length - 1].last.number >= burst.last.number)
      yield waiting.pop() as Item;
  }
  yield* waiting.reverse();
}

/** A rollback, say, is worth showing even where it changed only times. */
export function isNotable({ changes, last, path }: Item): boolean {
  return !isEmpty(changes) || (path === '' && !isByProgram(last));
}
