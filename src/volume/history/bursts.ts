/** Bursts: the versions that one program made with no pause between them, or all those of one `flexfs run`. */
import { search } from '../../flexlist/search.js';
import type { VersionNumber } from '../../format/kinds.js';
import { leadsTo, type Run, type Version } from '../../format/version.js';
import { continuesBurst, isInRun, sameRun } from '../authorship.js';
import type { Path } from '../tree.js';
import type { Volume } from '../volume.js';
import { history, type HistoryQuery } from './history.js';

/** Neighbouring versions of a branch. Both ends are included. */
export interface Span {
  readonly first: Version;
  readonly last: Version;
}

export interface Burst extends Span {
  /** Newest first. Only a run has several: other programs may have made versions between them. */
  readonly spans: readonly Span[];
  readonly run?: Run;
}

export function burstOf(span: Span): Burst {
  return { ...span, spans: [span] };
}

export function countIn({ versions }: Volume, { first, last }: Span): number {
  const rankOf = ({ number }: Version) => search(versions.nodes, versions.root, 'key', number).rank;
  return rankOf(last) - rankOf(first) + 1;
}

/** The oldest version from `start` on that changed a path and leads to `last`, which is one such. */
function oldestFrom(volume: Volume, path: Path, start: VersionNumber, last: Version): Version {
  if (start >= last.number) return last;
  const [first = last] = history(volume, { path, tip: last, backward: false, beyond: start - 1 });
  return first;
}

/** Format 1 credited deletions and renames to no program, so those fit into any program's burst. */
function joins(older: Version, first: Version, program: string): boolean {
  const isUncredited = older.cause === 'change' && older.program === '';
  return continuesBurst(isUncredited || program === '' ? { ...older, program } : older, {
    ...first,
    program,
  });
}

/** The versions of a run, up to `tip`. */
export function burstOfRun(volume: Volume, run: Pick<Run, 'id' | 'start'>, tip: Version): Burst | undefined {
  const { versions } = volume;
  const spans: Span[] = [];
  for (let last: Version | undefined = tip; last && last.number >= run.start;) {
    // A stored burst lies wholly inside or outside its outermost run, but an inner run is only a part of it.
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
 * The bursts that changed a path, newest first. Versions that left the path alone do not interrupt a burst. Each
 * version knows where its burst began, so the time does not grow with the length of a burst.
 */
export function* bursts(volume: Volume, query: Omit<HistoryQuery, 'backward'>): Generator<Burst> {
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
  for (let last = next(); last;) {
    const run = last.runs?.[0];
    let [first, previous] = [stepOver(last), next()];
    for (let { program } = last; !run && previous && joins(previous, first, program); previous = next()) {
      program ||= previous.program;
      first = stepOver(previous);
    }
    if (!run) yield burstOf({ first, last });
    else if (!seenRuns.has(run.id)) yield burstOfRun(volume, run, last) as Burst;
    if (run) seenRuns.add(run.id);
    last = previous;
  }
}

/** A version with its neighbours in its burst, up to `reach` on each side. Oldest first. */
export function neighboursOf(volume: Volume, version: Version, tip: Version, reach: number): Version[] {
  const { versions } = volume;
  const found = [version];
  for (
    let older = versions.parentOf(version);
    older && found.length <= reach && joins(older, found[0], found[0].program);
    older = versions.parentOf(older)
  )
    found.unshift(older);
  let last = version;
  for (const newer of versions.from(version.number + 1)) {
    if (
      newer.parent !== last.number ||
      reach-- === 0 ||
      !leadsTo(newer, tip) ||
      !joins(last, newer, newer.program)
    )
      break;
    found.push((last = newer));
  }
  return found;
}
