import { BoundedCache } from '../../util/bounded-cache.js';

const GROUP = 16;

/**
 * After this many misses in a group of consecutive ids, the whole group is fetched. After this many such
 * fetches in a region (a run of groups), the whole region is.
 */
const ENOUGH = 3;

/**
 * Chooses which rows to prefetch on a cache miss. Rows that were written together have neighbouring ids, and
 * tend to be read together.
 */
export class Neighbours {
  private readonly groups = new BoundedCache<number, number>(4096);
  private readonly regions = new BoundedCache<number, number>(1024);
  private readonly region: number;

  constructor(rowBytes: number) {
    this.region = GROUP * Math.min(16, Math.ceil(2 ** 22 / GROUP / rowBytes));
  }

  /** Records a miss of `id`, and returns the ids to fetch: `id` alone, its group or its region. */
  around(id: number): number[] {
    const count = (counts: BoundedCache<number, number>, key: number) => {
      counts.set(key, (counts.get(key) ?? 0) + 1);
      return counts.get(key) as number;
    };
    const region = Math.floor(id / this.region);
    let width = 1;
    if (this.regions.get(region - 1) === Infinity || count(this.groups, Math.floor(id / GROUP)) >= ENOUGH) {
      const isScan = this.regions.get(region - 1) === Infinity || count(this.regions, region) >= ENOUGH;
      // Infinity flags a sequential scan, so the next region is fetched whole at its first miss.
      if (isScan) this.regions.set(region, Infinity);
      width = isScan ? this.region : GROUP;
    }
    return Array.from({ length: width }, (_, i) => id - (id % width) + i).filter((each) => each > 0);
  }
}
