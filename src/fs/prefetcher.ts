import { rankOf } from '../flexlist/node.js';
import { findKey } from '../flexlist/search.js';
import { isDirectory, type Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { WritableVolume } from '../volume/interfaces.js';

/**
 * A folder with up to this many names has them all fetched at the first lookup in it, so that files can be
 * saved there offline.
 */
const SMALL_FOLDER = 256;
const LISTED_AHEAD = 1024;

/** Prefetches the nodes that the next requests are likely to need, when the store caches a remote. */
export class Prefetcher {
  private readonly entered = new BoundedCache<InodeNumber, true>(10_000);

  constructor(
    private readonly volume: WritableVolume,
    private readonly source: OnDemandReads,
  ) {}

  /**
   * Prefetches the ends of the inode table and of layer 2, where new files and versions are added, and the
   * start of the list of tags.
   */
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
