import { BoundedCache } from '../../util/bounded-cache.js';

const GROUP = 16;

/** After this many misses in a group of ids, or groups in a region, the rest of it is fetched too. */
const ENOUGH = 3;

/** Guesses which rows will be missed next. What was written together has ids that lie together. */
export class Neighbours {
  private readonly groups = new BoundedCache<number, number>(4096);
  private readonly regions = new BoundedCache<number, number>(1024);
  private readonly region: number;

  constructor(rowBytes: number) {
    this.region = GROUP * Math.min(16, Math.ceil(2 ** 22 / GROUP / rowBytes));
  }

  /** The ids to fetch for a miss. */
  around(id: number): number[] {
    const count = (counts: BoundedCache<number, number>, key: number) => {
      counts.set(key, (counts.get(key) ?? 0) + 1);
      return counts.get(key) as number;
    };
    const region = Math.floor(id / this.region);
    let width = 1;
    if (this.regions.get(region - 1) === Infinity || count(this.groups, Math.floor(id / GROUP)) >= ENOUGH) {
      const isScan = this.regions.get(region - 1) === Infinity || count(this.regions, region) >= ENOUGH;
      if (isScan) this.regions.set(region, Infinity);
      width = isScan ? this.region : GROUP;
    }
    return Array.from({ length: width }, (_, i) => id - (id % width) + i).filter((each) => each > 0);
  }
}
