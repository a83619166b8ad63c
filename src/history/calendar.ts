/** Groups versions by the local day, in time that follows the number of days and not of versions. */
import { firstFailing } from '../encoding/bisect.js';
import type { VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import type { Versions } from '../volume/versions.js';

/** The versions of any branch from one number to another, all of one day. */
export interface DayRun {
  readonly day: string;
  readonly first: VersionNumber;
  readonly last: VersionNumber;
}

/** The local date and time, as `2026-12-24` and `10.15.03`. Windows and macOS allow no colon in a name. */
export function localNames(time: number): { day: string; second: string } {
  const text = new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString();
  return { day: text.slice(0, -14), second: text.slice(-13, -5).replaceAll(':', '.') };
}

/** The first rank from `low` up to `high` whose version fails a test, provided that all later ones fail it too. */
export function firstRankFailing(
  versions: Versions,
  [low, high]: [number, number],
  passes: (version: Version) => boolean,
): number {
  return firstFailing(low, high, (rank) => passes(versions.atRank(rank)));
}

/** As `firstRankFailing`, from a rank that passes. Its time follows the distance, and not the length of history. */
function endOfRun(versions: Versions, rank: number, passes: (version: Version) => boolean): number {
  let step = 1;
  while (rank + step < versions.count && passes(versions.atRank(rank + step))) step *= 2;
  return firstRankFailing(versions, [rank + (step >> 1) + 1, Math.min(rank + step, versions.count)], passes);
}

/** The run that starts at a rank, and the rank after it. If the clock was set back, a day has several runs. */
export function dayRunFrom(versions: Versions, rank: number): { run: DayRun; next: number } {
  const first = versions.atRank(rank);
  const { day } = localNames(first.time);
  const next = endOfRun(versions, rank, ({ time }) => localNames(time).day === day);
  return { run: { day, first: first.number, last: versions.atRank(next - 1).number }, next };
}

/** The last version of any branch that was made in the same second as this one. */
export function lastOfSecond(versions: Versions, { number, time }: Version): VersionNumber {
  const rank = versions.rankOf(number);
  const isSameSecond = (other: Version) => Math.floor(other.time / 1000) === Math.floor(time / 1000);
  return versions.atRank(endOfRun(versions, rank, isSameSecond) - 1).number;
}
