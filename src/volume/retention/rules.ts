/** Which versions of a branch a set of rules keeps. */

export const PERIODS = ['hourly', 'daily', 'weekly', 'monthly', 'yearly'] as const;

export type Period = (typeof PERIODS)[number];

/** As in restic: a version stays if any `keep` rule wants it. `maxSize` then removes more, oldest first. */
export interface Rules extends Partial<Record<Period | 'last', number>> {
  /** Milliseconds before the newest version of the branch. */
  readonly within?: number;
  readonly maxSize?: number;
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

/** Answers for the versions of one branch, which it must be shown newest first. */
export function keeperFor(rules: Rules, newest: number): (time: number) => boolean {
  let last = rules.last ?? 0;
  const periods = PERIODS.map((period) => ({ period, left: rules[period] ?? 0, bucket: NaN }));
  return (time) => {
    let keep = last-- > 0 || time >= newest - (rules.within ?? -Infinity);
    for (const each of periods) {
      if (each.left === 0 || each.bucket === bucketOf(each.period, time)) continue;
      each.bucket = bucketOf(each.period, time);
      each.left--;
      keep = true;
    }
    return keep;
  };
}
