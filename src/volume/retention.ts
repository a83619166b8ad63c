/** Decides which versions a prune removes. It changes nothing. */
import type { Binary } from '../encoding/bytes.js';
import { UnableError } from '../errors.js';
import type { VersionNumber } from '../format/kinds.js';
import { leadsTo, type Version } from '../format/version.js';
import { Marker, TOP_GRADE } from '../store/marker.js';
import { reachedByRefs } from './git-names.js';
import { checkDeletable, tagsOf } from './labels.js';
import { percent, type Pace } from './pace.js';
import type { Volume } from './volume.js';

export const PERIODS = ['hourly', 'daily', 'weekly', 'monthly', 'yearly'] as const;
export type Period = (typeof PERIODS)[number];

/** As in restic: a version stays if any `keep` rule wants it. `maxSize` then removes more, oldest first. */
export interface Rules extends Partial<Record<Period | 'last', number>> {
  /** Milliseconds before the newest version of the branch. */
  readonly within?: number;
  readonly maxSize?: number;
}

export interface Selection {
  /** Inclusive. */
  readonly ranges?: readonly (readonly [VersionNumber, VersionNumber])[];
  /** Whole branches: the versions that lead to no other branch. */
  readonly branches?: readonly Binary[];
  readonly rules?: Rules;
}

export interface Plan {
  /** Ascending. */
  readonly doomed: VersionNumber[];
  /** Versions that were selected but stay, and why. */
  readonly spared: Map<VersionNumber, string>;
}

/** What SQLite, the indexes and layer 2 add to the bytes of blocks and nodes. */
const OVERHEAD = 1.15;
const VERSION_BYTES = 300;
const EMPTY_STORE_BYTES = 2 ** 17;

/** The versions that no prune may remove, and why. */
export function pinsOf(
  volume: Volume,
  open: readonly VersionNumber[],
  except: readonly Binary[] = [],
): Map<VersionNumber, string> {
  const tips = volume.head.branches.filter(({ name }) => !except.includes(name));
  return new Map([
    ...[...(volume.isGit ? reachedByRefs(volume) : [])].map(
      (number) => [number, 'a Git ref reaches it'] as const,
    ),
    ...open.map((number) => [number, 'it has open files'] as const),
    ...tagsOf(volume).map(({ version }) => [version, 'it is tagged'] as const),
    ...tips.map(({ tip }) => [tip, 'it is the newest of a branch'] as const),
  ]);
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

/** The bytes that the versions reach, by the highest grade that `gradeOf` gives any version that reaches them. */
async function weigh(
  volume: Volume,
  pace: Pace,
  gradeOf: (number: VersionNumber) => number,
): Promise<Float64Array> {
  volume.nodes.endRecord();
  const marker = new Marker(volume.store);
  try {
    for (const { number, tree, changes } of volume.versions.from(0)) {
      const grade = gradeOf(number);
      for (const root of grade > 0 ? [tree, changes] : []) marker.addRoot(root, grade);
      marker.bytes[grade] += VERSION_BYTES;
      if (pace.due) await pace.rest();
    }
    pace.describe = () => `Measuring: ${percent(marker.recordBound - marker.next, marker.recordBound)}`;
    while (marker.next > 0) {
      marker.step();
      if (pace.due) await pace.rest();
    }
    return marker.bytes;
  } finally {
    marker.close();
  }
}

/** About the bytes that pruning these versions and collecting would free. */
export async function bytesFreedBy(
  volume: Volume,
  pace: Pace,
  doomed: readonly VersionNumber[],
): Promise<number> {
  if (doomed.length === 0) return 0;
  const going = new Set(doomed);
  const bytes = await weigh(volume, pace, (number) => (going.has(number) ? 1 : TOP_GRADE));
  return bytes[1];
}

/** The oldest of `candidates` that must go for the rest to fit. They are weighed in up to 254 groups. */
async function beyondSize(
  volume: Volume,
  pace: Pace,
  sets: { candidates: VersionNumber[]; doomed: Set<VersionNumber> },
  maxSize: number,
): Promise<VersionNumber[]> {
  if (volume.store.isPartial ? maxSize === Infinity : volume.store.space.usedBytes <= maxSize) return [];
  const { candidates, doomed } = sets;
  const perGrade = Math.ceil(candidates.length / (TOP_GRADE - 1));
  const grades = new Map(candidates.map((number, index) => [number, 1 + Math.floor(index / perGrade)]));
  const bytes = await weigh(volume, pace, (number) =>
    doomed.has(number) ? 0 : (grades.get(number) ?? TOP_GRADE),
  );
  let total = EMPTY_STORE_BYTES;
  for (let grade = TOP_GRADE; grade > 0; grade--) {
    if ((total += OVERHEAD * bytes[grade]) > maxSize) return candidates.slice(0, grade * perGrade);
  }
  return [];
}

export async function planPrune(
  volume: Volume,
  pace: Pace,
  selection: Selection,
  open: readonly VersionNumber[],
): Promise<Plan> {
  const { ranges = [], branches = [], rules = {} } = selection;
  const { versions } = volume;
  for (const name of branches) checkDeletable(volume, name);
  const pins = pinsOf(volume, open, branches);
  const lines = volume.head.branches.map(({ name, tip }) => {
    const version = versions.get(tip);
    return { going: branches.includes(name), tip: version, keeps: keeperFor(rules, version.time) };
  });
  const hasKeepRule = Object.entries(rules).some(
    ([rule, value]) => rule !== 'maxSize' && value !== undefined,
  );
  const newest = versions.newest.time;

  const isSelected = (version: Version): boolean => {
    const own = lines.filter(({ tip }) => leadsTo(version, tip));
    const staying = own.filter(({ going }) => !going);
    // Every branch is asked, since each counts its own versions. One on no branch is kept only for being recent.
    const kept = staying.filter(({ keeps }) => keeps(version.time)).length > 0;
    const recent = own.length === 0 && version.time >= newest - (rules.within ?? -Infinity);
    if (ranges.some(([first, last]) => first <= version.number && version.number <= last)) return true;
    return (own.length > 0 && staying.length === 0) || (hasKeepRule && !kept && !recent);
  };

  const everything = hasKeepRule || branches.length > 0 || rules.maxSize !== undefined;
  const low = everything ? 0 : Math.min(...ranges.map(([first]) => first));
  const high = everything ? Infinity : Math.max(...ranges.map(([, last]) => last));
  const doomed = new Set<VersionNumber>();
  const candidates: VersionNumber[] = [];
  const spared = new Map<VersionNumber, string>();
  for (const version of versions.from(high, true)) {
    const { number } = version;
    if (number < low) break;
    const [selected, pin] = [isSelected(version), pins.get(number)];
    if (selected && pin) spared.set(number, pin);
    else if (selected) doomed.add(number);
    else if (!pin) candidates.push(number);
    if (pace.due) {
      pace.describe = () => `Choosing versions: at ${number}`;
      await pace.rest();
    }
  }
  for (const [first, last] of ranges) {
    if (first === last && spared.has(first))
      throw new UnableError(`version ${first} cannot be pruned: ${spared.get(first)}`);
  }
  const more = await beyondSize(
    volume,
    pace,
    { candidates: candidates.reverse(), doomed },
    rules.maxSize ?? Infinity,
  );
  return { doomed: [...doomed, ...more].sort((a, b) => a - b), spared };
}
