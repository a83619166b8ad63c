import { isUnreadable, unless } from '../util/errors.js';
import { Inner, type Leaf, type Link, type List, type NodeSource } from './node.js';

/** A leaf, and the rank and weight of all that comes before it. */
export interface Found {
  readonly leaf: Leaf;
  readonly rank: number;
  readonly weight: number;
}

export type Measure = 'key' | 'rank' | 'weight';

/**
 * Finds the leaf that covers `target`. By key, that is the last leaf whose key is at most `target`, or the
 * first leaf if there is none. A target past the end gives the last leaf.
 */
export function search(source: NodeSource, list: Link, by: Measure, target: number): Found {
  let rank = 0;
  let weight = 0;
  let node = source.open(list);
  while (node instanceof Inner) {
    const { below, after } = node;
    const boundary = by === 'key' ? after.key : by === 'rank' ? rank + below.rank : weight + below.weight;
    if (target < boundary) {
      node = source.open(below);
    } else {
      rank += below.rank;
      weight += below.weight;
      node = source.open(after);
    }
  }
  return { leaf: node, rank, weight };
}

export function findKey(source: NodeSource, list: List, key: number): Leaf | undefined {
  if (!list || key < list.key) return undefined;
  const { leaf } = search(source, list, 'key', key);
  return leaf.key === key ? leaf : undefined;
}

/** How many leaves of a keyed list have a lower key than this. */
export function rankOfKey(source: NodeSource, list: Link, key: number): number {
  const { leaf, rank } = search(source, list, 'key', key);
  return rank + Number(leaf.key < key);
}

/**
 * Walks the leaves from the one that `search` would find, forward or backward. Links from leaf to leaf
 * cannot survive path copying, so the cursor keeps a stack of the subtrees still to visit.
 */
export class Cursor {
  /** The rank before the leaf that `next` returned last. */
  rank = 0;
  private readonly stack: Link[] = [];
  private edge = 0;

  constructor(
    private readonly source: NodeSource,
    list: List,
    by: 'key' | 'rank',
    target: number,
    private readonly backward = false,
  ) {
    if (!list) return;
    let link = list;
    for (let node = source.open(link); node instanceof Inner; node = source.open(link)) {
      const { below, after } = node;
      if (target < (by === 'key' ? after.key : this.edge + below.rank)) {
        if (!backward) this.stack.push(after);
        link = below;
      } else {
        if (backward) this.stack.push(below);
        this.edge += below.rank;
        link = after;
      }
    }
    this.stack.push(link);
    if (backward) this.edge += link.rank;
  }

  next(): Leaf | undefined {
    const link = this.stack.pop();
    if (!link) return undefined;
    let node = this.source.open(link);
    while (node instanceof Inner) {
      this.stack.push(this.backward ? node.below : node.after);
      node = this.source.open(this.backward ? node.after : node.below);
    }
    this.rank = this.backward ? this.edge - node.rank : this.edge;
    this.edge += this.backward ? -node.rank : node.rank;
    return node;
  }
}

/** The leaves of a keyed list from `key` on, in the given direction. */
export function* leavesFrom(source: NodeSource, list: List, key = 0, backward = false): Generator<Leaf> {
  const cursor = new Cursor(source, list, 'key', key, backward);
  for (let leaf = cursor.next(); leaf; leaf = cursor.next()) {
    if (backward ? leaf.key <= key : leaf.key >= key) yield leaf;
  }
}

/**
 * Walks a list in order, from the top down. For each link, `visit` returns the inner node to descend into, undefined to skip
 * the subtree, or any other value to yield it. `next` is the subtree that follows the link, so its key bounds the link's keys.
 */
export function* walk<Item>(
  list: List,
  visit: (link: Link, next: List) => Inner | Item | undefined,
): Generator<Item> {
  const stack = [list];
  for (let link = stack.pop(); link; link = stack.pop()) {
    const found = visit(link, stack.at(-1));
    if (found instanceof Inner) stack.push(found.after, found.below);
    else if (found !== undefined) yield found;
  }
}

/**
 * For prefetching: opens about `count` leaves of a keyed list from `key` on. It continues past nodes that
 * cannot be read, so that one pass requests all the missing rows that it can reach.
 */
export function touchFrom(source: NodeSource, list: List, key: number, count: number): void {
  const visit = (link: Link, next: List) => {
    if (count <= 0 || (next && next.key <= key)) return undefined;
    const node = unless(isUnreadable, () => source.open(link));
    return node instanceof Inner ? node : link;
  };
  for (const link of walk(list, visit)) count -= link.key < key ? 1 : link.rank;
}
