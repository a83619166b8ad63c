/**
 * The nodes of a FlexList: a persistent, authenticated skip list, held as a binary tree with the data in its
 * leaves. editor.ts has a drawing. Each link to a subtree carries its hash and three numbers to search by:
 *
 * - rank: the length of the subtree, in bytes for a file and in leaves for a keyed list;
 * - weight: the bytes of data under it, by which audits choose their samples;
 * - key: the least key under it, in a list that is sorted by key.
 */
import type { Binary, Hash } from '../encoding/bytes.js';

/** A branded number, so that the compiler refuses one kind of id where another is expected. */
export type Id<Kind extends string> = number & { readonly idKind?: Kind };
export type RecordId = Id<'record'>;
export type BlockId = Id<'block'>;

/** The first byte of an encoded node. Every higher value is a kind of leaf. */
export const EMPTY = 0;
export const STUB = 1;
export const INNER = 2;

export interface BlockRef {
  /** The hash and size of the block as stored, so that checking it needs no decoding. */
  readonly hash: Hash;
  readonly size: number;
  /** The block's row in the store. It is not hashed, and is 0 inside a proof. */
  readonly id: BlockId;
}

/**
 * An inner node: the top of one leaf's tower in the skip list. A FlexList keeps only the nodes that have both
 * links. `below` leads to the leaves before the tower, and `after` to the tower's own leaf and those after
 * it. No node under this one has a higher level.
 */
export class Inner {
  constructor(
    readonly level: number,
    readonly below: Link,
    readonly after: Link,
  ) {}
}

export const NO_LISTS: readonly List[] = [];

export class Leaf {
  constructor(
    readonly kind: number,
    /** The sort key in a keyed list; 0 in a list that is searched by rank. */
    readonly key: number,
    readonly rank: number,
    /** The bytes of data that losing this leaf would lose, not counting its nested lists. */
    readonly ownWeight: number,
    readonly data: Binary,
    /** Lists nested in this leaf. The weight of the last one counts toward the leaf's. */
    readonly lists: readonly List[] = NO_LISTS,
    readonly block: BlockRef | undefined = undefined,
  ) {}

  get weighedList(): List {
    return this.lists.length > 0 ? this.lists[this.lists.length - 1] : undefined;
  }
}

export type Node = Inner | Leaf;

/**
 * A parent's reference to a child node. The parent's hash covers `hash`, `rank`, `weight` and `key`, but not
 * the address.
 */
export class Link {
  /** The empty string until `seal` has hashed the node. */
  hash: Hash;
  readonly rank: number;
  readonly weight: number;
  /** The least key under this link. */
  readonly key: number;
  /** The node's address: a record, and an offset in it. Record 0 means that the node is not stored yet. */
  record: RecordId = 0;
  offset = 0;
  /**
   * The node, while it is in memory. A stored node may be evicted at any time, so read it through a
   * `NodeSource`.
   */
  node: Node | undefined = undefined;

  /** True while the node cache holds this node and may evict it. */
  isCached = false;

  constructor(hash: Hash, rank: number, weight: number, key: number) {
    this.hash = hash;
    this.rank = rank;
    this.weight = weight;
    this.key = key;
  }
}

/** A list is the link to its top node, or undefined if the list is empty. Lists are immutable. */
export type List = Link | undefined;

export interface NodeSource {
  /** Returns the node behind a link, checked against the link's hash. Throws if the node cannot be read. */
  open(link: Link): Node;
}

export function linkTo(node: Node): Link {
  const link =
    node instanceof Inner
      ? new Link('', node.below.rank + node.after.rank, node.below.weight + node.after.weight, node.below.key)
      : new Link('', node.rank, node.ownWeight + weightOf(node.weighedList), node.key);
  link.node = node;
  return link;
}

export function rankOf(list: List): number {
  return list ? list.rank : 0;
}

export function weightOf(list: List): number {
  return list ? list.weight : 0;
}

/** True if the lists are known to be equal. Unsealed lists are equal only to themselves. */
export function sameList(a: List, b: List): boolean {
  return a === b || (a !== undefined && b !== undefined && a.hash !== '' && a.hash === b.hash);
}

export function childrenOf(node: Node): readonly List[] {
  return node instanceof Inner ? [node.below, node.after] : node.lists;
}

export function addressOf({ record, offset }: Link): string {
  return `${record}:${offset}`;
}

/**
 * True if two links have the same address as well as the same hash. Equal nodes may be stored at several
 * addresses, and a check for damage has to read each copy.
 */
export function sameCopy(a: List, b: List): boolean {
  return a?.record === b?.record && a?.offset === b?.offset && a?.hash === b?.hash;
}
