/** Which versions of a branch a set of rules keeps. */

import { type Rules, PERIODS, type Period } from '../../volume/settings.js';

/** The rules that go by the times of versions, if there are any. */
export function timeRulesOf(rules: Rules): Rules | undefined {
  const names = (['within', ...PERIODS] as const).filter((name) => rules[name] !== undefined);
  return names.length > 0 ? Object.fromEntries(names.map((name) => [name, rules[name]])) : undefined;
}

/** The hour, day, week (from Monday), month or year that a time falls in, in the local zone. */
function bucketOf(period: Period, time: number): number {
  const date = new Date(time);
  const local = time - date.getTimezoneOffset() * 60_000;
  if (period === 'hourly') return time - (((local % 3_600_000) + 3_600_000) % 3_600_000);
  if (period === 'monthly') return 12 * date.getFullYear() + date.getMonth();
  if (period === 'yearly') return date.getFullYear();
  const day = Math.floor(local / 86_400_000);
  return period === 'daily' ? day : Math.floor((day + 3) / 7);
}

/**
 * Returns a predicate that applies the rules for periods. Call it with the times of one branch's versions,
 * newest first. A period that is out of order comes from a wrong clock, and does not count toward the number
 * of periods to keep.
 */
export function periodKeeperFor(rules: Rules, newest: number): (time: number) => boolean {
  const periods = PERIODS.flatMap((period) =>
    rules[period] ? { period, most: rules[period], kept: [] as number[] } : [],
  );
  return (time) => {
    if (time > newest) return true;
    let keep = false;
    for (const { period, most, kept } of periods) {
      const bucket = bucketOf(period, time);
      while (kept.length > 0 && kept[kept.length - 1] < bucket) kept.pop();
      if (kept.length === most || kept.at(-1) === bucket) continue;
      kept.push(bucket);
      keep = true;
    }
    return keep;
  };
}
