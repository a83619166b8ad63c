import { BoundedCache } from '../bounded-cache.js';
import { Reader } from '../encoding/reader.js';
import { sha256 } from '../encoding/sha256.js';
import { Writer } from '../encoding/writer.js';
import { DamageError } from '../errors.js';
import { TreeDecoder, seal, writeNode, writeStub, type Layout } from '../flexlist/codec.js';
import { Inner, Leaf, Link, childrenOf } from '../flexlist/node.js';
import type { BlockId, List, Node, NodeSource, RecordId } from '../flexlist/node.js';
import type { BlobTable } from './blob-table.js';
import type { Hints } from './hints.js';

/**
 * New nodes are stored in pieces: partial trees in which only the links that leave the piece carry a hash.
 * That halves a commit, and loading a piece computes the rest. A piece is cut when it passes about this size.
 */
const PIECE_BYTES = 420;
const STUB_BYTES = 46;

/** A record is closed when it passes this size. Small records fill SQLite's pages well. */
const RECORD_BYTES = 900;

/** How many stored nodes stay in memory, at about 250 bytes each. */
const RESIDENT_NODES = 1 << 16;

/** An estimate that depends on content only, so that equal subtrees are cut alike and can be shared. */
function ownBytes(node: Node): number {
  return node instanceof Inner ? 5 : 8 + node.data.length + (node.block ? 38 : 0);
}

class PieceDecoder extends TreeDecoder {
  readonly links: Link[] = [];

  constructor(
    input: Reader,
    private readonly record: RecordId,
  ) {
    super(input, sha256);
  }

  protected onStub(link: Link): void {
    link.record = this.record - this.input.uint();
    link.offset = this.input.uint();
    if (link.record < 1) throw new DamageError('a link leads nowhere');
  }

  protected onNode(link: Link, offset: number): void {
    link.record = this.record;
    link.offset = offset;
    this.links.push(link);
  }

  protected blockId(): BlockId {
    return this.input.uint();
  }
}

/** Stores FlexList nodes in records and loads them again, checked against the link that asks for them. */
export class NodeStore implements NodeSource {
  /** The record being filled. It will get the table's next id. */
  private readonly out = new Writer(4096);
  private readonly recent = new BoundedCache<RecordId, Uint8Array>(1 << 20, (data) => data.length + 200);
  private readonly resident: List[] = [];
  private oldest = 0;

  private readonly layout: Layout = {
    child: (out, link) => {
      if (link?.record === 0) return this.writeInPlace(link);
      writeStub(out, link);
      if (link) out.uint(this.records.nextId - link.record).uint(link.offset);
    },
    blockId: (out, id) => void out.uint(id),
  };

  constructor(
    private readonly records: BlobTable,
    private readonly hints: Hints,
  ) {}

  open(link: Link): Node {
    return link.node ?? this.load(link);
  }

  /** Gives a list an address, storing every node under it that has none. */
  save(list: List): void {
    if (!list) return;
    this.cut(list, false);
    if (list.record === 0) this.writeInPlace(list);
  }

  /** Stores the full pieces of a file's list, reusing equal ones. The rest waits for the list's parent. */
  share(list: List): void {
    if (list) this.cut(list, true);
  }

  /** Hands the record being filled to the table. Call before a head that refers to it is written. */
  endRecord(): void {
    if (this.out.length === 0) return;
    this.records.add(Buffer.from(this.out.view()));
    this.out.reset();
  }

  private load(link: Link): Node {
    const { record, offset } = link;
    if (record === this.records.nextId) this.endRecord();
    let data = this.recent.get(record);
    if (!data) {
      data = this.records.get(record);
      if (!data) throw new DamageError(`record ${record} is missing`);
      this.recent.set(record, data);
    }
    const decoder = new PieceDecoder(new Reader(data, offset), record);
    let loaded: Link | undefined;
    try {
      loaded = decoder.readLink();
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
    }
    const node = loaded?.node;
    if (!node || loaded?.hash !== link.hash) {
      this.recent.delete(record);
      throw new DamageError(`record ${record} does not match its hash`);
    }
    link.node = node;
    decoder.links[decoder.links.length - 1] = link;
    for (const each of decoder.links) this.keep(each);
    return node;
  }

  /** Counts a stored node as resident, and drops those that have been so longest. */
  private keep(link: Link): void {
    const { resident } = this;
    const slots = link.node instanceof Leaf ? 1 + (link.node.data.length >> 8) : 1;
    for (let i = Math.min(slots, RESIDENT_NODES / 2); i > 0; i--) {
      const evicted = resident[this.oldest];
      if (evicted) evicted.node = undefined;
      resident[this.oldest] = i === 1 ? link : undefined;
      this.oldest = (this.oldest + 1) % RESIDENT_NODES;
    }
  }

  /** Walks the unstored nodes children first, and stores each subtree that has grown to a piece. */
  private cut(root: Link, share: boolean): void {
    if (root.record !== 0) return;
    seal(root, sha256);
    const path = [{ link: root, next: 0, bytes: 0 }];
    while (path.length > 0) {
      const top = path[path.length - 1];
      const node = top.link.node as Node;
      if (top.next < (node instanceof Inner ? 2 : node.lists.length)) {
        const index = top.next++;
        const child = node instanceof Inner ? (index === 0 ? node.below : node.after) : node.lists[index];
        if (child?.record === 0) path.push({ link: child, next: 0, bytes: 0 });
        else if (child) top.bytes += STUB_BYTES;
        continue;
      }
      path.pop();
      let bytes = top.bytes + ownBytes(node);
      if (bytes > PIECE_BYTES) {
        this.storePiece(top.link, share);
        bytes = STUB_BYTES;
      }
      if (path.length > 0) path[path.length - 1].bytes += bytes;
    }
  }

  private storePiece(link: Link, share: boolean): void {
    if (share && this.adoptCopy(link)) return;
    this.writeInPlace(link);
    if (share) this.hints.set(link.hash, { id: link.record, offset: link.offset });
    if (this.out.length > RECORD_BYTES) this.endRecord();
  }

  private writeInPlace(link: Link): void {
    link.record = this.records.nextId;
    link.offset = this.out.length;
    writeNode(this.out, link.node as Node, this.layout);
    this.keep(link);
  }

  private adoptCopy(link: Link): boolean {
    const hint = this.hints.get(link.hash);
    if (!hint || hint.offset === null) return false;
    const copy = new Link(link.hash, link.rank, link.weight, link.key);
    copy.record = hint.id;
    copy.offset = hint.offset;
    try {
      if (!this.restsOnSame(link, copy)) return false;
    } catch (error) {
      if (error instanceof DamageError) return false;
      throw error;
    }
    link.record = copy.record;
    link.offset = copy.offset;
    link.node = undefined;
    return true;
  }

  /** An equal hash is not enough: the copy might lead to a rotten block that we have just stored afresh. */
  private restsOnSame(fresh: List, copy: List): boolean {
    if (!fresh || !copy) return fresh === copy;
    if (fresh.record !== 0) return fresh.record === copy.record && fresh.offset === copy.offset;
    const ours = fresh.node as Node;
    const theirs = this.open(copy);
    if (ours instanceof Leaf && ours.block?.id !== (theirs as Leaf).block?.id) return false;
    const children = childrenOf(theirs);
    return childrenOf(ours).every((child, index) => this.restsOnSame(child, children[index]));
  }
}
