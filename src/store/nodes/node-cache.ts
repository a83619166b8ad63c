import type { Link, List } from '../../flexlist/node.js';

/** A slot stands for about this many stored bytes, which take ten times as much once they are decoded. */
const SLOT_BYTES = 128;
const SLOTS = 1 << 15;

/** Bounds the stored nodes that are in memory, by dropping those that were counted first. */
export class NodeCache {
  private readonly ring: List[] = [];
  private oldest = 0;

  /** Counts a link, and with it whatever is in memory only through it. */
  add(link: Link, storedBytes: number): void {
    const { ring } = this;
    for (let slots = Math.min(SLOTS / 2, Math.floor(storedBytes / SLOT_BYTES)); slots >= 0; slots--) {
      const evicted = ring[this.oldest];
      if (evicted) {
        evicted.node = undefined;
        evicted.isCached = false;
      }
      ring[this.oldest] = slots === 0 ? link : undefined;
      this.oldest = (this.oldest + 1) % SLOTS;
    }
    link.isCached = true;
  }
}
