import type { Hash } from '../../encoding/bytes.js';
import type { Link, List, NodeSource } from '../../flexlist/node.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { unlessDamaged } from '../../util/errors.js';
import { IdSet } from '../../util/id-set.js';
import { blocksUnder, type Content, type SizedBlock } from '../../volume/index/path-changes.js';

/** A subtree of at least this weight is walked only once, however many contents share it. */
const SHARED_WEIGHT = 2 ** 18;

/** Adds up the stored bytes of contents, and counts each block only for the first content that has it. */
export class BlockCounter {
  private readonly counted = new IdSet();
  private readonly walked = new BoundedCache<Hash, true>(200_000);

  constructor(private readonly nodes: NodeSource) {}

  /** The bytes of a content's blocks that have not been counted yet. What cannot be read counts as nothing. */
  add(content: Content | undefined): number {
    if (!content) return 0;
    if (content.slice) return this.sum([content.slice.block]);
    const { list, blocks } = content;
    return blocks ? this.sum(blocks) : this.addList(list);
  }

  addList(list: List): number {
    const { walked } = this;
    const isKnown = ({ weight, hash }: Link): boolean => {
      if (weight >= SHARED_WEIGHT && walked.get(hash)) return true;
      if (weight >= SHARED_WEIGHT) walked.set(hash, true);
      return false;
    };
    return unlessDamaged(() => this.sum(blocksUnder(this.nodes, list, isKnown))) ?? 0;
  }

  private sum(blocks: Iterable<SizedBlock>): number {
    let bytes = 0;
    for (const { id, size } of blocks) if (this.counted.add(id)) bytes += size;
    return bytes;
  }
}
