import { BlockSet } from '../../blocks/block-set.js';
import { MissingBlockError } from '../../blocks/block-store.js';
import { ListDiff } from '../../flexlist/diff.js';
import {
  Inner,
  Leaf,
  addressOf,
  sameCopy,
  type BlockRef,
  type Link,
  type List,
  type Node,
  type NodeSource,
} from '../../flexlist/node.js';
import { Cursor, walk } from '../../flexlist/search.js';
import { type ByteRange, mergeRanges } from '../../format/slice.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';
import type { Volume } from '../../volume/volume.js';
import type { LostRows } from './lost-rows.js';

/** Stands for a node that cannot be read, so that a walk goes on past it. */
export const UNREADABLE = new Leaf(0, 0, 1, 0, '');

const SHARED_WEIGHT = 2 ** 18;

export interface ContentDamage {
  readonly reasons: string[];
  readonly ranges: ByteRange[];
  readonly isAccepted: boolean;
}

/** Reads the nodes and blocks of lists, each block once, and notes what fails instead of stopping at it. */
export class ListChecker implements NodeSource {
  blocks = 0;
  bytes = 0;
  private readonly good = new BlockSet();
  /** Large subtrees that were found intact. Copies and restores share subtrees, and each is checked once. */
  private readonly sound = new BoundedCache<string, true>(200_000);

  constructor(
    private readonly volume: Volume,
    private readonly lost: LostRows,
    private readonly onBlock: () => void,
    private readonly isWanted: (block: BlockRef) => boolean = () => true,
  ) {}

  open(link: Link): Node {
    const node = link.node ?? unlessDamaged(() => this.volume.nodes.open(link));
    if (!node) this.lose(link);
    return node ?? UNREADABLE;
  }

  /** Counts a node as lost, and returns true if the owner has accepted that. */
  lose({ record, hash }: Link): boolean {
    return this.lost.add('records', record, hash);
  }

  /** The leaves under a link in order, and `UNREADABLE` for each subtree that cannot be opened. */
  leaves(list: List): Generator<{ link: Link; leaf: Leaf }> {
    return walk(list, (link) => {
      const node = this.open(link);
      return node instanceof Inner ? node : { link, leaf: node };
    });
  }

  /** Checks what `list` does not share with `soundList`. Ranges are in ranks, which in a file are bytes. */
  check(list: List, soundList?: List): ContentDamage | undefined {
    if (!list) return undefined;
    const reasons = new Set<string>();
    const ranges: ByteRange[] = [];
    let isAccepted = true;
    const diff = new ListDiff(
      this,
      { older: soundList, newer: list },
      list.key > 0 ? 'key' : 'rank',
      sameCopy,
    );
    for (let found = diff.next(); found; found = diff.next()) {
      // An entry with `damageBefore` is popped again once everything under its link has been checked.
      const stack: { link: Link; damageBefore?: number }[] = found.newer ? [{ link: found.newer }] : [];
      let offset = found.rank;
      const ahead = this.prefetcherFor(found.newer);
      for (let top = stack.pop(); top; top = stack.pop()) {
        const { link, damageBefore } = top;
        if (damageBefore !== undefined) {
          if (damageBefore === ranges.length) this.sound.set(addressOf(link) + link.hash, true);
          continue;
        }
        const heavy = link.weight >= SHARED_WEIGHT;
        const node = heavy && this.sound.get(addressOf(link) + link.hash) ? undefined : this.open(link);
        if (node instanceof Inner) {
          if (heavy) stack.push({ link, damageBefore: ranges.length });
          stack.push({ link: node.after }, { link: node.below });
          continue;
        }
        if (node?.block) ahead?.(offset - found.rank);
        const reason =
          node === UNREADABLE ? 'a node is missing or damaged' : node?.block && this.faultOf(node.block);
        if (reason) {
          const block = node?.block;
          if (!(block ? this.lost.add('blocks', block.id, block.hash) : this.lose(link))) isAccepted = false;
          reasons.add(reason);
          ranges.push({ offset, length: link.rank });
        }
        offset += link.rank;
      }
    }
    return reasons.size === 0
      ? undefined
      : { reasons: [...reasons], ranges: list.key > 0 ? [] : mergeRanges(ranges), isAccepted };
  }

  /**
   * For a large part of a file, returns a function to call with each offset that is about to be checked. It keeps the
   * fetcher's threads supplied with the blocks that follow.
   */
  private prefetcherFor(part: List): ((offset: number) => void) | undefined {
    const { fetcher } = this.volume.store;
    if (!fetcher || !part || part.key > 0 || part.weight < fetcher.leastRead) return undefined;
    let requested = 0;
    return (offset) => {
      if (requested > offset + fetcher.longestWindow / 2 || requested >= part.rank) return;
      const from = Math.max(offset, requested);
      const blocks: BlockRef[] = [];
      requested = offset + fetcher.longestWindow;
      // Damage to a node is for the check itself to report.
      unlessDamaged(() => {
        const cursor = new Cursor(this.volume.nodes, part, 'rank', from);
        for (let leaf = cursor.next(); leaf && cursor.rank < requested; leaf = cursor.next())
          if (leaf.block && this.isWanted(leaf.block) && !this.good.has(leaf.block)) blocks.push(leaf.block);
      });
      fetcher.request(blocks);
    };
  }

  private faultOf(block: BlockRef): string | undefined {
    if (!this.isWanted(block) || this.good.has(block)) return undefined;
    try {
      // A block that the fetcher could not vouch for is read again here, which tells what is wrong with it.
      if (!this.volume.store.fetcher?.take(block)) this.volume.files.blocks.readStored(block);
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      return error instanceof MissingBlockError ? 'a block is missing' : 'a block is damaged';
    }
    this.good.add(block);
    this.blocks++;
    this.bytes += block.size;
    this.onBlock();
    return undefined;
  }
}
