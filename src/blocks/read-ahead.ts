import { rankOf, type BlockRef, type List } from '../flexlist/node.js';
import { Cursor } from '../flexlist/search.js';
import { isUnreadable } from '../util/errors.js';
import type { FileLists } from './file-lists.js';

const MAX_LEAVES = 1024;

/** Tracks one reader's position in a file, and prefetches blocks while it reads sequentially. */
export class ReadAhead {
  private expected = 0;
  private requested = 0;
  private window = 0;

  constructor(private readonly lists: FileLists) {}

  /** Call before reading the bytes from `from` up to `to`. */
  advance(list: List, from: number, to: number): void {
    const { fetcher } = this.lists.blocks.tables;
    // The kernel may have a few requests in flight, in any order.
    const inOrder = Math.abs(from - this.expected) <= 4 * (to - from);
    const isRetry = to === this.expected;
    this.expected = to;
    if (!fetcher || to - from < fetcher.leastRead) return;
    if (!isRetry) this.window = inOrder ? Math.min(fetcher.longestWindow, 2 * this.window + to - from) : 0;
    if (!inOrder || this.requested < from) this.requested = from;
    const end = Math.min(rankOf(list), to + this.window);
    if (this.requested >= Math.min(end, to + this.window / 2)) return;
    const blocks: BlockRef[] = [];
    try {
      const cursor = new Cursor(this.lists.editor.source, list, 'rank', this.requested);
      for (let leaf = cursor.next(); leaf; leaf = cursor.next()) {
        if (leaf.block) blocks.push(leaf.block);
        this.requested = cursor.rank + leaf.rank;
        if (this.requested >= end || blocks.length >= MAX_LEAVES) break;
      }
    } catch (error) {
      // Damage further on is ignored here. The read that reaches it will report it.
      if (!isUnreadable(error)) throw error;
    }
    fetcher.request(blocks);
  }
}
