/**
 * The encoding of FlexList nodes, which hashing, storage and proofs all share.
 *
 * A partial tree is written in pre-order. Each child is either written in place or replaced by a stub, which
 * holds only the child's hash, rank, weight and least key. A node's hash is the hash of its encoding with
 * every child as a stub.
 */
import { HASH_BYTES, type Hash, type Hasher } from '../encoding/bytes.js';
import type { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { DamageError } from '../util/errors.js';
import {
  EMPTY,
  INNER,
  Inner,
  Leaf,
  Link,
  NO_LISTS,
  STUB,
  linkTo,
  type BlockId,
  type BlockRef,
  type List,
  type Node,
} from './node.js';

/**
 * Bounds the decoder's recursion. Three nested lists of a trillion leaves each need under half this depth.
 */
const MAX_DEPTH = 768;
const MAX_LISTS = 2;

export function writeStub(out: Writer, list: List): void {
  if (list) out.byte(STUB).fixed(list.hash).uint(list.rank).uint(list.weight).uint(list.key);
  else out.byte(EMPTY);
}

function readSummary(input: Reader): Link {
  return new Link(input.fixed(HASH_BYTES), input.uint(), input.uint(), input.uint());
}

export function readStub(input: Reader): List {
  const tag = input.byte();
  if (tag > STUB) throw new DamageError('a link is malformed');
  return tag === STUB ? readSummary(input) : undefined;
}

/** How children and block ids are written. Hashing, storage and proofs each have their own layout. */
export interface Layout {
  child(out: Writer, list: List): void;
  blockId?(out: Writer, id: BlockId): void;
}

const HASHED: Layout = { child: writeStub };

export function writeNode(out: Writer, node: Node, layout: Layout): void {
  if (node instanceof Inner) {
    out.byte(INNER).uint32(node.level);
    layout.child(out, node.below);
    layout.child(out, node.after);
    return;
  }
  const { block, lists } = node;
  out.byte(node.kind).uint(node.key).uint(node.rank).uint(node.ownWeight).binary(node.data);
  out.byte(2 * lists.length + (block ? 1 : 0));
  if (block) {
    out.fixed(block.hash).uint(block.size);
    layout.blockId?.(out, block.id);
  }
  for (const list of lists) layout.child(out, list);
}

const scratch = new Writer(1024);

function hashNode(node: Node, hasher: Hasher): Hash {
  writeNode(scratch.reset(), node, HASHED);
  return hasher(scratch.view());
}

function unsealedChild(node: Node): List {
  if (node instanceof Leaf) return node.lists.find((list) => list?.hash === '');
  if (node.below.hash === '') return node.below;
  return node.after.hash === '' ? node.after : undefined;
}

/** Hashes every node under `link` that has no hash yet, each once, and returns the hash of `link`. */
export function seal(link: Link, hasher: Hasher): Hash {
  const path = [link];
  while (link.hash === '') {
    const top = path[path.length - 1];
    const node = top.node as Node;
    const child = unsealedChild(node);
    if (child) path.push(child);
    else (path.pop() as Link).hash = hashNode(node, hasher);
  }
  return link.hash;
}

/**
 * Decodes a partial tree and computes the hash of each node in it. Subclasses read what their layout adds.
 */
export abstract class TreeDecoder {
  constructor(
    protected readonly input: Reader,
    private readonly hasher: Hasher,
  ) {}

  protected abstract onStub(link: Link): void;
  protected abstract onNode(link: Link, offset: number): void;
  protected abstract blockId(): BlockId;

  /** Computes a node's hash. The decoder calls it for each node, children first. */
  protected hashOf(node: Node): Hash {
    return hashNode(node, this.hasher);
  }

  readLink(depth = 0): Link {
    const link = this.readList(depth);
    if (!link) throw new DamageError('a node is missing');
    return link;
  }

  private readList(depth: number): List {
    if (depth > MAX_DEPTH) throw new DamageError(`nodes are nested more than ${MAX_DEPTH} deep`);
    const { input } = this;
    const offset = input.position;
    const tag = input.byte();
    if (tag === EMPTY) return undefined;
    if (tag === STUB) {
      const stub = readSummary(input);
      this.onStub(stub);
      return stub;
    }
    const node =
      tag === INNER
        ? new Inner(input.uint32(), this.readLink(depth + 1), this.readLink(depth + 1))
        : this.readLeaf(tag, depth);
    const link = linkTo(node);
    if (link.rank > Number.MAX_SAFE_INTEGER || link.weight > Number.MAX_SAFE_INTEGER) {
      throw new DamageError('a rank or weight is too large');
    }
    link.hash = this.hashOf(node);
    this.onNode(link, offset);
    return link;
  }

  private readLeaf(kind: number, depth: number): Leaf {
    const { input } = this;
    const key = input.uint();
    const rank = input.uint();
    const ownWeight = input.uint();
    const data = input.binary();
    const shape = input.byte();
    if (shape >> 1 > MAX_LISTS) throw new DamageError('a leaf is malformed');
    let block: BlockRef | undefined;
    if (shape & 1) block = { hash: input.fixed(HASH_BYTES), size: input.uint(), id: this.blockId() };
    let lists = NO_LISTS;
    for (let count = shape >> 1; count > 0; count--) lists = [...lists, this.readList(depth + 1)];
    return new Leaf(kind, key, rank, ownWeight, data, lists, block);
  }
}
