import type { Binary, Hash } from '../encoding/bytes.js';

/** A number that cannot be passed where another kind of id is wanted. */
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
  /** Where the store keeps it. Not hashed; 0 inside a proof. */
  readonly id: BlockId;
}

/**
 * A skip-list node that is necessary: it has both links. `below` leads to the leaves before its tower,
 * `after` to the tower's leaf and those after it. No node under it has a higher level.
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
    /** What a keyed list is sorted by; 0 in a list that is found by rank. */
    readonly key: number,
    readonly rank: number,
    /** The bytes that are lost with this leaf, not counting its lists. */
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

/** What a parent knows of a child. The first four fields are inside the parent's hash. */
export class Link {
  /** Empty until the link is sealed. */
  hash: Hash;
  readonly rank: number;
  readonly weight: number;
  /** The least key under this link. */
  readonly key: number;
  /** Where the node is stored; record 0 means not yet. */
  record: RecordId = 0;
  offset = 0;
  /** The node, while it is in memory. A stored node may be dropped at any time: go through a `NodeSource`. */
  node: Node | undefined = undefined;

  /** Its store is counting it, and will drop it in time. */
  isCached = false;

  constructor(hash: Hash, rank: number, weight: number, key: number) {
    this.hash = hash;
    this.rank = rank;
    this.weight = weight;
    this.key = key;
  }
}

/** A list is the link to its root; the empty list has none. Lists never change. */
export type List = Link | undefined;

export interface NodeSource {
  /** The node behind a link, checked against the link's hash. Throws if it is not at hand. */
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

/** Equal hashes are not enough here: each stored copy has to be read. */
export function sameCopy(a: List, b: List): boolean {
  return a?.record === b?.record && a?.offset === b?.offset && a?.hash === b?.hash;
}
