/**
 * Bursts: the versions that one program made with no pause between them, or all those of one `flexfs run`.
 */
import type { Branch } from '../format/head.js';
import type { VersionNumber } from '../format/kinds.js';
import { leadsTo, type Run, type Version } from '../format/version.js';
import { continuesBurst, isInRun, isSoonAfter, sameRun } from '../volume/authorship.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Path } from '../volume/tree.js';
import { history, type HistoryQuery } from './history.js';
import { sideMergedBy } from './side-lines.js';

/** How many versions of other programs may lie within one save. */
const MAX_INTERRUPTIONS = 200;

/** Consecutive versions of a branch. Both ends are included. */
export interface Span {
  readonly first: Version;
  readonly last: Version;
}

export interface Burst extends Span {
  /** The parts of the burst, newest first. Versions by other programs lie between them. */
  readonly spans: readonly Span[];
  readonly run?: Run;
}

export function burstOf(span: Span): Burst {
  return { ...span, spans: [span] };
}

/** Makes a burst from versions of one branch, given oldest first. */
export function burstFrom(versions: readonly Version[]): Burst {
  const spans: Span[] = [];
  for (const version of versions) {
    if (spans.length > 0 && spans[0].last.number === version.parent)
      spans[0] = { first: spans[0].first, last: version };
    else spans.unshift({ first: version, last: version });
  }
  return { first: versions[0], last: spans[0].last, spans };
}

/** The part of a burst that has only the versions which `only` accepts, if there are any. */
export function narrowed(
  volume: ReadableVolume,
  burst: Burst,
  only: (version: Version) => boolean,
): Burst | undefined {
  const all = burst.spans
    .toReversed()
    .flatMap(({ first, last }) => [
      ...history(volume, { path: '', tip: last, backward: false, beyond: first.number - 1 }),
    ]);
  const chosen = all.filter(only);
  return chosen.length === all.length ? burst : chosen.length > 0 ? burstFrom(chosen) : undefined;
}

/** How many versions of all branches have their numbers in a span. */
function countAll({ versions }: ReadableVolume, { first, last }: Span): number {
  return versions.rankOf(last.number) - versions.rankOf(first.number) + 1;
}

/** How many versions a span has. They are counted one by one only if another branch may have saved meanwhile. */
export function countIn(volume: ReadableVolume, { first, last }: Span): number {
  const { branches, nextLine } = volume.head;
  const isQuiet = ({ line, tip }: Branch) => line === last.line || tip <= first.number;
  if (branches.length >= nextLine && branches.every(isQuiet)) return countAll(volume, { first, last });
  let count = 0;
  for (const version of volume.versions.from(first.number)) {
    if (version.number > last.number) break;
    if (leadsTo(version, last)) count++;
  }
  return count;
}

/**
 * The oldest version from `start` on that changed a path and is `last` or its ancestor. `last` must itself
 * have changed the path.
 */
function oldestFrom(volume: ReadableVolume, path: Path, start: VersionNumber, last: Version): Version {
  if (start >= last.number) return last;
  const [first = last] = history(volume, { path, tip: last, backward: false, beyond: start - 1 });
  return first;
}

/**
 * True if `older` belongs to the burst of `program` that `first` is in. Format 1 recorded no program for
 * deletions and renames, so those versions fit into any program's burst.
 */
function joins(older: Version, first: Version, program: string): boolean {
  const isUncredited = older.cause === 'change' && older.program === '';
  return continuesBurst(isUncredited || program === '' ? { ...older, program } : older, {
    ...first,
    program,
  });
}

/** The spans of a run among the ancestors of `tip` that `isPast` does not accept, and in the side lines that those have merged. */
function spansOfRun(
  volume: ReadableVolume,
  run: Pick<Run, 'id' | 'start'>,
  tip: Version,
  isPast: (version: Version) => boolean,
): Span[] {
  const { versions } = volume;
  const [spans, onSides]: Span[][] = [[], []];
  for (let last: Version | undefined = tip; last && last.number >= run.start && !isPast(last);) {
    const side = sideMergedBy(volume, last);
    if (side) onSides.push(...spansOfRun(volume, run, side, ({ line }) => line !== side.line));
    // A stored burst lies wholly inside or outside an outermost run, so it can be skipped in one step. A
    // nested run is only part of a burst, so its versions are tested one by one.
    const isMixed: boolean =
      last.runs !== undefined && !sameRun(last.runs[0], run) && last.runs[0].start <= run.start;
    const first: Version = isMixed
      ? last
      : oldestFrom(volume, '', Math.max(run.start, last.burst?.start ?? last.number), last);
    const newer = spans.at(-1);
    if (isInRun(last, run)) {
      if (newer?.first.parent === last.number) spans[spans.length - 1] = { first, last: newer.last };
      else spans.push({ first, last });
    }
    last = versions.parentOf(first);
  }
  return [...spans, ...onSides].sort((a, b) => b.last.number - a.last.number);
}

/** The versions of a run, up to `tip`. */
export function burstOfRun(
  volume: ReadableVolume,
  run: Pick<Run, 'id' | 'start'>,
  tip: Version,
): Burst | undefined {
  const spans = spansOfRun(volume, run, tip, () => false);
  if (spans.length === 0) return undefined;
  const { last } = spans[0];
  return {
    first: spans[spans.length - 1].first,
    last,
    spans,
    run: last.runs?.find((each) => sameRun(each, run)),
  };
}

/**
 * The earlier parts of a burst that other programs interrupted, as far as they changed a path. Newest first.
 */
function* earlierParts(volume: ReadableVolume, path: Path, from: Version): Generator<Span> {
  for (
    let end: Version | undefined = from;
    end.resumes !== undefined && (end = volume.versions.find(end.resumes));
  ) {
    const start = end.burst?.start ?? end.number;
    const [last] = history(volume, { path, tip: end, backward: true });
    if (last && last.number >= start) yield { first: oldestFrom(volume, path, start, last), last };
  }
}

/**
 * The bursts that changed a path, newest first. Versions that did not change the path do not interrupt a
 * burst. Each version records where its burst began, so a long burst takes no longer than a short one. A
 * burst with more than `mostSpans` spans is yielded as several, unless it is a run.
 */
export function* bursts(
  volume: ReadableVolume,
  query: Omit<HistoryQuery, 'backward'>,
  mostSpans = Infinity,
): Generator<Burst> {
  const { path, tip } = query;
  let older = history(volume, { ...query, backward: true });
  const next = () => older.next().value as Version | undefined;
  const stepOver = (last: Version): Version => {
    const first = oldestFrom(volume, path, last.burst?.start ?? last.number, last);
    if (first.number < last.number)
      older = history(volume, { path, tip, backward: true, beyond: first.number });
    return first;
  };
  const seenRuns = new Set<number>();
  /** The last version of each span that was already yielded as part of a newer burst. */
  const seenParts = new Set<VersionNumber>();
  for (let last = next(), previous; last; last = previous) {
    const run = last.runs?.[0];
    let first = stepOver(last);
    previous = next();
    if (seenParts.delete(last.number) || (run && seenRuns.has(run.id))) continue;
    if (run) {
      seenRuns.add(run.id);
      yield burstOfRun(volume, run, last) as Burst;
      continue;
    }
    for (
      let { program } = last;
      previous && !seenParts.has(previous.number) && joins(previous, first, program);
      previous = next()
    ) {
      program ||= previous.program;
      first = stepOver(previous);
    }
    const spans = [{ first, last }];
    for (const part of earlierParts(volume, path, first)) {
      if (spans.length === mostSpans || seenParts.has(part.last.number)) break;
      spans.push(part);
      seenParts.add(part.last.number);
    }
    yield { first: spans[spans.length - 1].first, last, spans };
  }
}

/**
 * A version and its nearest neighbours from the same program or run, oldest first. Takes up to `reach` on
 * each side, and stops at a pause.
 */
export function neighboursOf(
  volume: ReadableVolume,
  version: Version,
  tip: Version,
  reach: number,
): Version[] {
  const onSide = (backward: boolean): Version[] => {
    const found: Version[] = [];
    let others = 0;
    for (const each of history(volume, { path: '', tip, backward, beyond: version.number })) {
      const edge = found.at(-1) ?? version;
      const [older, newer] = backward ? [each, edge] : [edge, each];
      if (found.length === reach || others === MAX_INTERRUPTIONS || !isSoonAfter(older, newer)) break;
      if (joins(older, newer, newer.program)) found.push(each);
      else others++;
    }
    return found;
  };
  return [...onSide(true).reverse(), version, ...onSide(false)];
}

/**
 * True if versions in or just before a burst have been pruned. Their changes then count as those of the next
 * version. A gap in the numbers may also come from another branch, which only versions of format 3 can tell.
 */
export function hasPrunedParts(volume: ReadableVolume, { spans }: Pick<Burst, 'spans'>): boolean {
  return spans.some(({ first, last }) => {
    const before = volume.versions.parentOf(first) ?? first;
    if (countAll(volume, { first: before, last }) === last.number - before.number + 1) return false;
    for (const version of history(volume, { path: '', tip: last, backward: false, beyond: first.number - 1 }))
      if (version.isReparented || version.machine === undefined) return true;
    return false;
  });
}
