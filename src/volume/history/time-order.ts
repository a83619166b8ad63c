/** Versions are in the order of their times, unless the clock was wrong. Searches by time ask here whether to rely on that. */
import { search } from '../../flexlist/search.js';
import type { Version } from '../../format/version.js';
import type { Versions } from '../versions.js';

/** Clocks are corrected by small steps all the time. */
export const CLOCK_SLACK_MS = 60_000;

const NEIGHBOURS = 64;

/**
 * True if a version before `from`, or after it, has a time that passes `test`. It looks at the nearest ones, and then
 * at ever wider steps up to the end. So it can miss a clock that was wrong by little, for many versions.
 */
export function anyBeyond(
  versions: Versions,
  from: Version,
  side: 'before' | 'after',
  test: (time: number) => boolean,
): boolean {
  const { rank } = search(versions.nodes, versions.root, 'key', from.number);
  const [direction, room] = side === 'before' ? [-1, rank] : [1, versions.count - 1 - rank];
  for (let distance = 0; distance < room;) {
    distance = Math.min(room, distance < NEIGHBOURS ? distance + 1 : 2 * distance);
    if (test(versions.atRank(rank + direction * distance).time)) return true;
  }
  return false;
}

/** True if the clock seems to have been set back before this version. */
export function isBackdated(versions: Versions, version: Version): boolean {
  return anyBeyond(versions, version, 'before', (time) => time > version.time + CLOCK_SLACK_MS);
}
