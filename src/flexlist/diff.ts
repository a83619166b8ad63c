import { Inner, Leaf, sameList, type Link, type List, type NodeSource } from './node.js';
import { walk } from './search.js';

/**
 * One difference between two lists. Either one side is a subtree with no counterpart and the other is
 * undefined, or both are single leaves that start at the same key or rank.
 */
export interface Difference {
  readonly older: List;
  readonly newer: List;
  /** The rank at which the difference starts: in the newer list, or in the older if `newer` is undefined. */
  readonly rank: number;
  /** The weight that comes before the difference in the newer list. */
  readonly weight: number;
}

/** One side of a diff: a stack of the subtrees that are still to be compared, with the next one on top. */
class Side {
  rank = 0;
  weight = 0;
  private readonly stack: Link[];

  constructor(
    private readonly source: NodeSource,
    list: List,
    private readonly by: 'key' | 'rank',
  ) {
    this.stack = list ? [list] : [];
  }

  get top(): List {
    return this.stack.length > 0 ? this.stack[this.stack.length - 1] : undefined;
  }

  get start(): number {
    const { top } = this;
    if (!top) return Infinity;
    return this.by === 'key' ? top.key : this.rank;
  }

  /** An exclusive upper bound on the keys or ranks in the top subtree. */
  get end(): number {
    const { stack } = this;
    if (this.by === 'rank') return this.rank + stack[stack.length - 1].rank;
    return stack.length > 1 ? stack[stack.length - 2].key : Infinity;
  }

  pop(): Link {
    const link = this.stack.pop() as Link;
    this.rank += link.rank;
    this.weight += link.weight;
    return link;
  }

  /** Replaces the top subtree with its two children; false if it is a leaf. */
  expand(): boolean {
    const { stack } = this;
    const top = stack[stack.length - 1];
    if (top.rank === 1) return false;
    const node = this.source.open(top);
    if (!(node instanceof Inner)) return false;
    stack[stack.length - 1] = node.after;
    stack.push(node.below);
    return true;
  }
}

/**
 * Compares two sealed lists in order. Shared subtrees are skipped without being opened, so the cost depends
 * on the size of the change and not on the size of the lists.
 */
export class ListDiff {
  private readonly older: Side;
  private readonly newer: Side;

  constructor(
    source: NodeSource | { older: NodeSource; newer: NodeSource },
    lists: { older: List; newer: List },
    by: 'key' | 'rank',
    private readonly same = sameList,
  ) {
    const sources = 'open' in source ? { older: source, newer: source } : source;
    this.older = new Side(sources.older, lists.older, by);
    this.newer = new Side(sources.newer, lists.newer, by);
  }

  next(): Difference | undefined {
    const { older, newer } = this;
    for (;;) {
      const a = older.top;
      const b = newer.top;
      if (!a && !b) return undefined;
      const { rank, weight } = newer;
      if (older.start < newer.start) {
        if (older.end > newer.start && older.expand()) continue;
        return { rank: older.rank, older: older.pop(), newer: undefined, weight };
      }
      if (newer.start < older.start) {
        if (newer.end > older.start && newer.expand()) continue;
        return { rank, older: undefined, newer: newer.pop(), weight };
      }
      if (this.same(a, b)) {
        older.pop();
        newer.pop();
        continue;
      }
      const expanded =
        (a as Link).rank > (b as Link).rank
          ? older.expand() || newer.expand()
          : newer.expand() || older.expand();
      if (!expanded) return { rank, older: older.pop(), newer: newer.pop(), weight };
    }
  }
}

export interface LeafPair {
  readonly older: Leaf | undefined;
  readonly newer: Leaf | undefined;
}

/** The leaves of two keyed lists that differ, paired by key. */
export function* changedLeaves(source: NodeSource, lists: { older: List; newer: List }): Generator<LeafPair> {
  const diff = new ListDiff(source, lists, 'key');
  for (let found = diff.next(); found; found = diff.next()) {
    const { older, newer } = found;
    if (older && newer) {
      yield { older: source.open(older) as Leaf, newer: source.open(newer) as Leaf };
      continue;
    }
    for (const leaf of walk<Leaf>(older ?? newer, (link) => source.open(link)))
      yield older ? { older: leaf, newer: undefined } : { older: undefined, newer: leaf };
  }
}
