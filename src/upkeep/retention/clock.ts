/**
 * Stops a wrong clock from making a prune delete history. Rules such as `--keep-within` use the times of
 * versions, so one save that is dated years ahead would make all the others look old.
 */
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import { CLOCK_SLACK_MS } from '../../history/time-order.js';
import type { Job } from '../../util/job.js';
import { type Rules } from '../../volume/settings.js';
import type { Versions } from '../../volume/versions.js';
import { periodKeeperFor, timeRulesOf } from './rules.js';

const DAY_MS = 86_400_000;

/** A forward jump in time is trusted once the clock has run for this long after it. */
const DOUBT_MS = 7 * DAY_MS;

/** A gap this long does not count as time that the clock has run. */
const HUGE_GAP_MS = 180 * DAY_MS;

/**
 * A long gap in time between two consecutive versions. It may be a holiday or a wrong clock, and the two
 * cannot be told apart.
 */
export interface Jump {
  readonly before: Pick<Version, 'number' | 'time'>;
  readonly after: Pick<Version, 'number' | 'time'>;
  /** The time from which the jump will be trusted. */
  readonly until: number;
  /** True if versions in the gap have been pruned, and the gap is short enough for that to explain it. */
  readonly mayBeFromPruning: boolean;
}

export interface ClockDoubts {
  /** Newest first. */
  readonly jumps: readonly Jump[];
  /** The newest version, if it is dated in the future. */
  readonly future?: Pick<Version, 'number' | 'time'>;
}

function isAhead(time: number, now: number): boolean {
  return time > now + CLOCK_SLACK_MS;
}

/**
 * Finds the jumps that are not trusted yet. It walks back over the last week of versions, with a stride that
 * doubles while their times lie close together.
 */
export function doubtsOf(versions: Versions, rules: Rules, now = Date.now()): ClockDoubts {
  const jumps: Jump[] = [];
  if (!timeRulesOf(rules)) return { jumps };
  const least = Math.min(DOUBT_MS, Math.max(DAY_MS, rules.within ?? DOUBT_MS));
  const runTime = (gap: number) => (gap < HUGE_GAP_MS ? Math.max(0, gap) : 0);
  let rank = versions.count - 1;
  let after = versions.atRank(rank);
  const future = isAhead(after.time, now) ? after : undefined;
  let elapsed = runTime(now - after.time);
  for (let stride = 1; rank > 0 && elapsed < DOUBT_MS;) {
    stride = Math.min(stride, rank);
    const before = versions.atRank(rank - stride);
    if (before.sideOf !== undefined) {
      rank -= stride;
      continue;
    }
    const gap = after.time - before.time;
    if (stride > 1 && Math.abs(gap) > least) {
      stride = 1;
      continue;
    }
    if (gap > least && !isAhead(after.time, now))
      jumps.push({
        before,
        after,
        until: now + DOUBT_MS - elapsed,
        mayBeFromPruning: after.number > before.number + 1 && gap < HUGE_GAP_MS,
      });
    if (!isAhead(after.time, now)) elapsed += runTime(gap);
    [rank, after, stride] = [rank - stride, before, 2 * stride];
  }
  return { jumps, future };
}

/** For each version that is dated before an earlier one: the latest time at which it can have been made. */
async function timesOfBackdated(
  versions: Versions,
  job: Job,
  now: number,
): Promise<Map<VersionNumber, number>> {
  const times = new Map<VersionNumber, number>();
  let waiting: VersionNumber[] = [];
  let latest = -Infinity;
  for (const { number, time } of versions.from(0)) {
    if (time < latest - CLOCK_SLACK_MS) {
      waiting.push(number);
    } else if (!isAhead(time, now)) {
      latest = Math.max(latest, time);
      for (const each of waiting) times.set(each, latest);
      waiting = [];
    }
    if (job.shouldYield) await job.yield();
  }
  for (const each of waiting) times.set(each, now);
  return times;
}

/** Applies rules so that a version stays if any likely reading of the clock would keep it. */
export class WaryClock {
  private constructor(
    readonly doubts: ClockDoubts,
    private readonly backdated: ReadonlyMap<VersionNumber, number>,
    private readonly now: number,
  ) {}

  /** With `isTrusted`, every time is taken as it stands. */
  static async read(versions: Versions, job: Job, rules: Rules, isTrusted = false): Promise<WaryClock> {
    if (isTrusted || !timeRulesOf(rules)) return new WaryClock({ jumps: [] }, new Map(), Infinity);
    const now = Date.now();
    const backdated = rules.within === undefined ? new Map() : await timesOfBackdated(versions, job, now);
    return new WaryClock(doubtsOf(versions, rules, now), backdated, now);
  }

  /**
   * Returns a predicate that says whether to keep a version. Call it for one branch's versions, newest first.
   */
  keeperFor(rules: Rules): (version: Version) => boolean {
    const byTime = timeRulesOf(rules);
    const { within = -Infinity } = rules;
    let last = rules.last ?? 0;
    // The rules are applied to the branch as it is, and again to the branch as it was before each jump.
    const readings = [Infinity, ...this.doubts.jumps.map(({ before }) => before.number)].map((end) => {
      let known: { newest: number; keeps: (time: number) => boolean } | undefined;
      // A version is the drive's state until the next is made. So the last one before the window stays too.
      const parents = new Set<VersionNumber | undefined>();
      let isNextWithin = false;
      return ({ number, time, parent }: Version): boolean => {
        if (number > end) return false;
        const isFuture = isAhead(time, this.now);
        if (!isFuture) known ??= { newest: time, keeps: periodKeeperFor(rules, time) };
        const lastedIntoWindow = parents.delete(number) || isNextWithin;
        isNextWithin = (this.backdated.get(number) ?? time) >= (known?.newest ?? time) - within;
        if (isNextWithin) parents.add(parent);
        return isFuture || known?.keeps(time) || isNextWithin || lastedIntoWindow;
      };
    });
    return (version) => {
      const isAmongLast = last-- > 0;
      return (byTime && readings.filter((keeps) => keeps(version)).length > 0) || isAmongLast;
    };
  }
}
