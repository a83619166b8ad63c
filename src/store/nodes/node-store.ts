import { sha256 } from '../../encoding/sha256.js';
import { Writer } from '../../encoding/writer.js';
import { seal, writeNode, writeStub, type Layout } from '../../flexlist/codec.js';
import { Inner, Leaf, Link, childrenOf, type List, type Node } from '../../flexlist/node.js';
import { CLEAR, type LeafSource } from '../../format/cipher.js';
import { unlessDamaged } from '../../util/errors.js';
import type { BlobTable } from '../tables/blob-table.js';
import type { DedupIndex } from '../tables/dedup-index.js';
import { RecordReader } from './record-reader.js';

/**
 * New nodes are stored in pieces: partial trees in which only the links that leave the piece carry a hash.
 * That halves a commit, and loading a piece computes the rest. A piece is cut when it passes about this size.
 */
const PIECE_BYTES = 420;
const STUB_BYTES = 46;

/** A record is closed when it passes this size. Small records fill SQLite's pages well. */
const RECORD_BYTES = 900;

/** A save of more pieces than this is too large to stay in memory on the strength of its root. */
const FEW_PIECES = 32;

/** An estimate that depends on content only, so that equal subtrees are cut alike and can be shared. */
function ownBytes(node: Node): number {
  return node instanceof Inner ? 5 : 8 + node.data.length + (node.block ? 38 : 0);
}

/** Stores FlexList nodes in records and loads them again, checked against the link that asks for them. */
export class NodeStore implements LeafSource {
  /** The record being filled. It will get the table's next id. */
  private readonly out = new Writer(4096);
  private readonly reader = new RecordReader({
    get: (id) => {
      if (id === this.records.nextId) this.endRecord();
      return this.records.get(id);
    },
    reject: (id) => this.records.reject(id),
  });
  private readonly nodeCache = this.reader.nodeCache;
  /** The pieces that the save under way has stored. */
  private pieces = 0;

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
    private readonly dedup: DedupIndex,
    readonly cipher = CLEAR,
  ) {}

  open(link: Link): Node {
    return link.node ?? this.reader.open(link);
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

  forgetRecords(): void {
    this.reader.forget();
  }

  /** Walks the unstored nodes children first, and stores each subtree that has grown to a piece. */
  private cut(root: Link, share: boolean): void {
    if (root.record !== 0) return;
    seal(root, sha256);
    this.pieces = 0;
    const path = [{ link: root, next: 0, bytes: 0 }];
    while (path.length > 0) {
      const top = path[path.length - 1];
      const node = top.link.node as Node;
      if (top.next < (node instanceof Inner ? 2 : node.lists.length)) {
        const index = top.next++;
        const child = node instanceof Inner ? (index === 0 ? node.below : node.after) : node.lists[index];
        if (child?.record === 0) path.push({ link: child, next: 0, bytes: 0 });
        else if (child) top.bytes += STUB_BYTES;
        if (child?.record && child.node && !child.isCached) this.leaveBehind(child);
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
    if (share) this.dedup.set(link.hash, { id: link.record, offset: link.offset });
    if (share || ++this.pieces > FEW_PIECES) this.nodeCache.add(link, this.out.length - link.offset);
    if (this.out.length > RECORD_BYTES) this.endRecord();
  }

  /**
   * A stored node that a new one links to has outlived its own save, so it is counted from now on. The path that
   * a save replaces never is, and dies young. An old version would keep such a path alive, so it goes at once.
   */
  private leaveBehind(link: Link): void {
    const { node } = link;
    if (node instanceof Leaf && node.lists.length > 1) link.node = undefined;
    else this.nodeCache.add(link, node instanceof Leaf ? node.data.length : 0);
  }

  private writeInPlace(link: Link): void {
    link.record = this.records.nextId;
    link.offset = this.out.length;
    writeNode(this.out, link.node as Node, this.layout);
  }

  private adoptCopy(link: Link): boolean {
    const entry = this.dedup.get(link.hash);
    if (!entry || entry.offset === null) return false;
    const copy = new Link(link.hash, link.rank, link.weight, link.key);
    copy.record = entry.id;
    copy.offset = entry.offset;
    if (!unlessDamaged(() => this.restsOnSame(link, copy))) return false;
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
