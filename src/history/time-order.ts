/**
 * Detects versions whose times are out of order because the clock was wrong. A search by time checks here
 * whether it can rely on the order.
 */
import type { Version } from '../format/version.js';
import type { Versions } from '../volume/versions.js';

/** Smaller steps backward are ignored, because clocks are corrected by small amounts all the time. */
export const CLOCK_SLACK_MS = 60_000;

const NEIGHBOURS = 64;

/**
 * True if a version on one side of `from` has a time that passes `test`. It checks the nearest versions, and
 * then samples at doubling distances up to the end. So it can miss a clock that was slightly wrong for many
 * versions.
 */
export function anyBeyond(
  versions: Versions,
  from: Version,
  side: 'before' | 'after',
  test: (time: number) => boolean,
): boolean {
  const rank = versions.rankOf(from.number);
  const [direction, room] = side === 'before' ? [-1, rank] : [1, versions.count - 1 - rank];
  for (let distance = 0; distance < room;) {
    distance = Math.min(room, distance < NEIGHBOURS ? distance + 1 : 2 * distance);
    const { time, sideOf } = versions.atRank(rank + direction * distance);
    if (sideOf === undefined && test(time)) return true;
  }
  return false;
}

/** True if the clock seems to have been set back before this version. */
export function isBackdated(versions: Versions, version: Version): boolean {
  return anyBeyond(versions, version, 'before', (time) => time > version.time + CLOCK_SLACK_MS);
}

/** The nearest version up to this one that is on no side line. A side line's times say nothing about its place in the list. */
export function orderedUpTo(versions: Versions, version: Version): Version {
  let found = version;
  while (found.sideOf !== undefined) {
    const rank = versions.rankOf(found.burst?.start ?? found.number);
    if (rank === 0) break;
    found = versions.atRank(rank - 1);
  }
  return found;
}
