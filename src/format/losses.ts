/**
 * What a repair could not bring back. The list is among the head's settings, so it is signed and reaches every copy of the
 * volume. It only keeps a missing row from stopping a collection, a push or a pull, and excuses nothing in an audit.
 */
import type { Head } from './head.js';

/** Every head repeats the list, so the closest ranges of ids are joined until there are this few. */
const MAX_RANGES = 64;

/** Ascending ranges, each with its first and last number. */
export type Ranges = readonly (readonly [number, number])[];

/** The ids of lost rows and the numbers of lost versions. `cuts` is the stored name for the versions by which repairs took lost files out of a tree. */
export type LostRanges = Partial<Record<'records' | 'blocks' | 'versions' | 'cuts', Ranges>>;

/** Sorts ranges, and joins those that touch or overlap. */
export function joinRanges(ranges: Ranges): Ranges {
  const joined: [number, number][] = [];
  for (const [first, last] of ranges.toSorted(([a], [b]) => a - b)) {
    const previous = joined.at(-1);
    if (previous && first <= previous[1] + 1) previous[1] = Math.max(previous[1], last);
    else joined.push([first, last]);
  }
  return joined;
}

export function rangesOfNumbers(numbers: Iterable<number>): Ranges {
  return joinRanges(Array.from(numbers, (number) => [number, number]));
}

/** Few enough ranges for a head, which cover at least these. */
export function fewRanges(ranges: Ranges): Ranges {
  const gaps = ranges.slice(1).map(([first], index) => [ranges[index][1], first] as const);
  return joinRanges([...ranges, ...gaps.sort(([a, b], [c, d]) => d - c - (b - a)).slice(MAX_RANGES - 1)]);
}

/** The parts of `ranges` that lie within one range. */
export function overlap(ranges: Ranges, [from, to]: Ranges[number]): Ranges {
  return ranges
    .map(([first, last]) => [Math.max(first, from), Math.min(last, to)] as const)
    .filter(([first, last]) => first <= last);
}

export function without(ranges: Ranges, others: Ranges): Ranges {
  const taken = [[-1, -1] as const, ...others, [Infinity, Infinity] as const];
  return taken.slice(1).flatMap(([first], index) => overlap(ranges, [taken[index][1] + 1, first - 1]));
}

export function isInRanges(ranges: Ranges, number: number): boolean {
  return ranges.some(([first, last]) => first <= number && number <= last);
}

function checked(ranges: unknown): Ranges {
  const isRange = (each: unknown) =>
    Array.isArray(each) && each.length === 2 && each.every(Number.isSafeInteger);
  return Array.isArray(ranges) && ranges.every(isRange) ? (ranges.slice(0, MAX_RANGES) as Ranges) : [];
}

export class Losses {
  static readonly NONE = new Losses({});
  readonly ranges: Required<LostRanges>;

  private constructor({ records, blocks, versions, cuts }: LostRanges) {
    this.ranges = {
      records: checked(records),
      blocks: checked(blocks),
      versions: checked(versions),
      cuts: checked(cuts),
    };
  }

  /** A server calls this for heads that clients send, so the settings may be anything. */
  static of({ settings }: Pick<Head, 'settings'>): Losses {
    try {
      return new Losses((JSON.parse(settings) as { lost?: LostRanges }).lost ?? {});
    } catch {
      return Losses.NONE;
    }
  }

  /** True if an earlier head lists rows that this one does not, so that a copy at that head may lack rows of this one. */
  hasShrunkSince(earlier: Losses): boolean {
    return (['records', 'blocks'] as const).some(
      (table) => without(earlier.ranges[table], this.ranges[table]).length > 0,
    );
  }

  /** True if the row may be one that is lost. */
  has(table: 'records' | 'blocks', id: number): boolean {
    return isInRanges(this.ranges[table], id);
  }
}

/** Stands for the end of a range that goes on through the versions that are made later. JSON has no Infinity. */
export const FOREVER = Number.MAX_SAFE_INTEGER;
