import { rankOf } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { isDirectory, type Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { WritableVolume } from '../volume/interfaces.js';

/** A folder of up to this many names is fetched whole when it is entered, so that it can be saved to offline. */
const SMALL_FOLDER = 256;
const LISTED_AHEAD = 1024;

/** For a store that is a cache: fetches the nodes that the next requests are likely to need. */
export class Prefetcher {
  private readonly entered = new BoundedCache<InodeNumber, true>(10_000);

  constructor(
    private readonly volume: WritableVolume,
    private readonly source: OnDemandReads,
  ) {}

  /** Every new file and every version goes at the end of its list. */
  start(): void {
    const { nodes, tip, head } = this.volume;
    for (const list of [tip.tree, head.layer2]) this.source.prefetch(() => findKey(nodes, list, Infinity));
    this.source.prefetch(() => this.volume.names.touch(head.tags, 0, 1));
  }

  enter(directory: Inode): void {
    if (
      !isDirectory(directory) ||
      rankOf(directory.content) > SMALL_FOLDER ||
      this.entered.get(directory.number)
    )
      return;
    this.entered.set(directory.number, true);
    this.list(directory, 0);
  }

  list({ content }: Inode, after: number): void {
    this.source.prefetch(() => this.volume.names.touch(content, after, LISTED_AHEAD));
  }
}
