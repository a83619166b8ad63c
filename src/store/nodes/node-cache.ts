import type { Link, List } from '../../flexlist/node.js';

/** One slot accounts for about this many stored bytes. Decoded nodes take ten times as much memory. */
const SLOT_BYTES = 128;
const SLOTS = 1 << 15;

/**
 * Bounds the memory of decoded nodes. It is a ring of slots that evicts in first-in, first-out order.
 * Evicting a link clears its `node`, which is loaded again from the store when it is next needed.
 */
export class NodeCache {
  private readonly ring: List[] = [];
  private oldest = 0;

  /**
   * Adds a link, and evicts the oldest ones to make room. `storedBytes` should include the nodes that are in
   * memory only through this link, since they are freed with it.
   */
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
