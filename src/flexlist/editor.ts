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

/** Among nodes of one level, a side this many times heavier than the other gives way. */
const IMBALANCE = 3;

interface Step {
  readonly node: Inner;
  readonly wentBelow: boolean;
}

interface Halves {
  readonly left: List;
  readonly right: List;
  /** The level of the first leaf on the right, if the split came across it. */
  readonly level?: number;
}

function inner(level: number, below: Link, after: Link): Link {
  return linkTo(new Inner(level, below, after));
}

/** The node behind `link` if an edit just made it and it ties with `level`. Never loads anything. */
function freshTie(link: Link, level: number): Inner | undefined {
  const { node } = link;
  return link.hash === '' && node instanceof Inner && node.level === level ? node : undefined;
}

/**
 * Equal leaves have equal levels, so zeros or a repeating pattern would form a chain. Nodes of one level may
 * stand in any order, and this rotates them as a weight-balanced tree does.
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
 * Makes new lists from old ones by copying the search path; the old ones stay valid. Hashing waits for `seal`.
 *
 * A leaf's level comes from a salted hash, so the same leaves give the same tree whatever edits led there.
 * In a keyed list every leaf has rank 1 and a key above 0 or, in layer 2, a first key of 0.
 */
export class ListEditor {
  private readonly scratch = new Writer();

  constructor(
    readonly source: NodeSource,
    readonly hasher: Hasher,
    private readonly salt: Binary,
  ) {}

  /** A list of the given leaves, in linear time. */
  build(leaves: readonly Leaf[]): List {
    const parts = leaves.map(linkTo);
    for (let width = 1; width < parts.length; width *= 2) {
      for (let i = 0; i + width < parts.length; i += 2 * width) {
        parts[i] = this.join(parts[i], parts[i + width]) as Link;
      }
    }
    return parts[0];
  }

  /** Puts `middle` in place of the ranks from `from` up to `to`, which must both lie between leaves. */
  splice(list: List, from: number, to: number, middle: List): List {
    const { left: head, right, level } = this.split(list, to);
    const { left } = this.split(head, from);
    return this.join(this.join(left, middle), right, level);
  }

  /** The ranks from `from` up to `to` as a list that shares its nodes with `list`. */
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

  /** Takes the leaf with this key, if there is one, out of a keyed list. */
  remove(list: List, key: number): List {
    if (!list) return list;
    const { leaf, rank } = search(this.source, list, 'key', key);
    return leaf.key === key ? this.splice(list, rank, rank + 1, undefined) : list;
  }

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
      // Among ties, a small remainder has to sink into its sibling, or repeated splits would build a chain.
      const tied = level === (path.at(i + 1)?.node ?? node).level;
      if (path[i].wentBelow)
        right = tied ? (this.join(right, after, level) as Link) : inner(level, right, after);
      else left = tied ? (this.join(below, left, level) as Link) : inner(level, below, left);
    }
    return { left, right, level: node.level };
  }

  /** Zips the two facing edges together, down to where the first leaf of `right` has its tower's top. */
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

  /** A keyed leaf takes its level from its key, so that changing its value never moves it. */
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
