/**
 * Edits of a FlexList: build, splice, slice, put and remove. All are made of `split` and `join`, except that
 * `put` replaces an existing leaf directly.
 *
 * The skip list is held as a binary tree (see node.ts). Every leaf but the first has one inner node, which
 * stands for the top of its tower and carries its level. Higher levels lie nearer the root, as in a treap.
 * Here the leaves b, c and d have the levels 2, 7 and 4:
 *
 *               (7)
 *        below /   \ after
 *           (2)     (4)
 *           / \     / \
 *          a   b   c   d
 *
 * Replacing d makes new copies of (4) and (7). The new list shares (2), a, b and c with the old one.
 */
import { leadingNumber, type Binary, type Hasher } from '../encoding/bytes.js';
import { Writer } from '../encoding/writer.js';
import { seal } from './codec.js';
import {
  Inner,
  linkTo,
  rankOf,
  type Leaf,
  type Link,
  type List,
  type Node,
  type NodeSource,
} from './node.js';
import { search } from './search.js';

/** Nodes of equal level are rebalanced when one side has more than this many times the other's rank. */
const IMBALANCE = 3;

/** An inner node on a search path, and which of its two links the search followed. */
interface Step {
  readonly node: Inner;
  readonly wentBelow: boolean;
}

interface Halves {
  readonly left: List;
  readonly right: List;
  /** The level of the first leaf of `right`, if the split found it. It saves `join` from computing it. */
  readonly level?: number;
}

function inner(level: number, below: Link, after: Link): Link {
  return linkTo(new Inner(level, below, after));
}

/**
 * Returns the node behind `link` if it is an unsealed inner node of this `level`, and otherwise undefined. An
 * unsealed node is always in memory, so this never loads anything.
 */
function freshTie(link: Link, level: number): Inner | undefined {
  const { node } = link;
  return link.hash === '' && node instanceof Inner && node.level === level ? node : undefined;
}

/**
 * Makes an inner node, with a single or double rotation if its sides are out of balance.
 *
 * Equal leaves have equal levels, so a file of zeros or of a repeating pattern would otherwise become one
 * long chain. Nodes of equal level may be arranged in any shape, so they are rotated as in a weight-balanced
 * tree, with rank as the size.
 */
function balanced(level: number, below: Link, after: Link): Link {
  const right = after.rank > IMBALANCE * below.rank ? freshTie(after, level) : undefined;
  if (right) {
    const middle = right.below.rank >= 2 * right.after.rank ? freshTie(right.below, level) : undefined;
    return middle
      ? inner(level, inner(level, below, middle.below), inner(level, middle.after, right.after))
      : inner(level, inner(level, below, right.below), right.after);
  }
  const left = below.rank > IMBALANCE * after.rank ? freshTie(below, level) : undefined;
  if (left) {
    const middle = left.after.rank >= 2 * left.below.rank ? freshTie(left.after, level) : undefined;
    return middle
      ? inner(level, inner(level, left.below, middle.below), inner(level, middle.after, after))
      : inner(level, left.below, inner(level, left.after, after));
  }
  return inner(level, below, after);
}

function heightOf(node: Node): number {
  return node instanceof Inner ? node.level : -1;
}

/**
 * Makes new lists from old ones by copying the search path, so the old lists stay valid. New nodes have no
 * hash until `seal` is called.
 *
 * A leaf's level comes from a salted hash. So, apart from the arrangement of equal levels, the same leaves
 * give the same tree whatever edits led there.
 *
 * In a keyed list every leaf has rank 1 and a key above 0. The one exception is the first leaf of layer 2,
 * whose key may be 0.
 */
export class ListEditor {
  private readonly scratch = new Writer();

  constructor(
    readonly source: NodeSource,
    readonly hasher: Hasher,
    private readonly salt: Binary,
  ) {}

  /** Builds a list of the given leaves, in linear time. */
  build(leaves: readonly Leaf[]): List {
    const parts = leaves.map(linkTo);
    for (let width = 1; width < parts.length; width *= 2) {
      for (let i = 0; i + width < parts.length; i += 2 * width) {
        parts[i] = this.join(parts[i], parts[i + width]) as Link;
      }
    }
    return parts[0];
  }

  /** Replaces the ranks from `from` up to `to` with `middle`. Both must be boundaries between leaves. */
  splice(list: List, from: number, to: number, middle: List): List {
    const { left: head, right, level } = this.split(list, to);
    const { left } = this.split(head, from);
    return this.join(this.join(left, middle), right, level);
  }

  /** Returns the ranks from `from` up to `to` as a list that shares its nodes with `list`. */
  slice(list: List, from: number, to: number): List {
    return this.split(this.split(list, to).left, from).right;
  }

  /** Adds a leaf to a keyed list, or replaces the one with its key. */
  put(list: List, leaf: Leaf): Link {
    let link = linkTo(leaf);
    if (!list) return link;
    const path: Inner[] = [];
    let rank = 0;
    let node = this.source.open(list);
    while (node instanceof Inner) {
      path.push(node);
      if (leaf.key >= node.after.key) rank += node.below.rank;
      node = this.source.open(leaf.key < node.after.key ? node.below : node.after);
    }
    if (node.key !== leaf.key) {
      if (node.key < leaf.key) rank++;
      return this.splice(list, rank, rank, link) as Link;
    }
    for (let i = path.length - 1; i >= 0; i--) {
      const { level, below, after } = path[i];
      link = leaf.key < after.key ? inner(level, link, after) : inner(level, below, link);
    }
    return link;
  }

  /** Removes the leaf with this key from a keyed list, if there is such a leaf. */
  remove(list: List, key: number): List {
    if (!list) return list;
    const { leaf, rank } = search(this.source, list, 'key', key);
    return leaf.key === key ? this.splice(list, rank, rank + 1, undefined) : list;
  }

  /**
   * Splits a list at `rank`, which must be a boundary between leaves. It descends to the inner node whose two
   * children meet there, and then climbs back, adding each ancestor's other child to the left or right half.
   */
  private split(list: List, rank: number): Halves {
    if (rank < 0 || rank > rankOf(list)) throw new RangeError(`rank ${rank} is outside the list`);
    if (!list || rank === 0) return { left: undefined, right: list };
    if (rank === list.rank) return { left: list, right: undefined };
    const path: Step[] = [];
    let node = this.source.open(list);
    while (node instanceof Inner && rank !== node.below.rank) {
      const wentBelow = rank < node.below.rank;
      path.push({ node, wentBelow });
      if (!wentBelow) rank -= node.below.rank;
      node = this.source.open(wentBelow ? node.below : node.after);
    }
    if (!(node instanceof Inner)) throw new RangeError('cannot split a list inside a leaf');
    let { below: left, after: right } = node;
    for (let i = path.length - 1; i >= 0; i--) {
      const { level, below, after } = path[i].node;
      // Where levels are equal, `join` rebalances a small remainder into its sibling. Otherwise repeated
      // splits would build a chain.
      const tied = level === (path.at(i + 1)?.node ?? node).level;
      if (path[i].wentBelow)
        right = tied ? (this.join(right, after, level) as Link) : inner(level, right, after);
      else left = tied ? (this.join(below, left, level) as Link) : inner(level, below, left);
    }
    return { left, right, level: node.level };
  }

  /**
   * Concatenates two lists. The first leaf of `right` needs a new inner node at its level. So this descends
   * the right edge of `left` and the left edge of `right`, always into the higher node, until it reaches that
   * level. It puts the new node there and copies the path back up.
   */
  private join(left: List, right: List, knownLevel?: number): List {
    if (!left || !right) return left ?? right;
    const level = knownLevel ?? this.firstLevel(right);
    const path: Step[] = [];
    for (;;) {
      const a = this.source.open(left);
      const b = this.source.open(right);
      const leftHeight = heightOf(a);
      const rightHeight = heightOf(b);
      const intoLeft: boolean =
        leftHeight === rightHeight ? left.rank > right.rank : leftHeight > rightHeight;
      const height = intoLeft ? leftHeight : rightHeight;
      const lopsided = intoLeft ? left.rank > IMBALANCE * right.rank : right.rank > IMBALANCE * left.rank;
      if (height < level || (height === level && !lopsided)) break;
      const node = (intoLeft ? a : b) as Inner;
      path.push({ node, wentBelow: !intoLeft });
      if (intoLeft) left = node.after;
      else right = node.below;
    }
    let link = inner(level, left, right);
    for (let i = path.length - 1; i >= 0; i--) {
      const { node, wentBelow } = path[i];
      link = wentBelow ? balanced(node.level, link, node.after) : balanced(node.level, node.below, link);
    }
    return link;
  }

  /**
   * Computes the level of a list's first leaf. A keyed leaf takes its level from its key, so that changing
   * its value never moves it. A leaf of a file takes its level from its hash.
   */
  private firstLevel(list: Link): number {
    const out = this.scratch.reset().fixed(this.salt);
    if (list.key > 0) {
      out.uint(list.key);
    } else {
      let link = list;
      for (let node = this.source.open(link); node instanceof Inner; node = this.source.open(link)) {
        link = node.below;
      }
      out.fixed(seal(link, this.hasher));
    }
    return leadingNumber(this.hasher(out.view()), 4) >>> 2;
  }
}
