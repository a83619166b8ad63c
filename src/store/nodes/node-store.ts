/**
 * Stores FlexList nodes in records, which are the rows of the table `records`. A node's address is the id of
 * its record and its offset there.
 *
 * Nodes are written in pieces. A piece is a partial tree in pre-order, in which only the links that leave it
 * carry a hash and an address; those links are stubs. Loading a piece computes the other hashes. That halves
 * the size of a commit. A record holds a few pieces, one after another:
 *
 *         A           record 8:  ... | D ... |
 *        / \                          ^
 *       B   D                         +-------------+
 *      / \                                          |
 *     x   y           record 9:  ... | A  B  x  y  stub | ...
 *
 * Children are written before their parents or in the same piece, so a stub never points to a newer record.
 */
import { HASH_BYTES } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { Writer } from '../../encoding/writer.js';
import { seal, writeNode, writeStub, type Layout } from '../../flexlist/codec.js';
import { Inner, Leaf, Link, childrenOf, type List, type Node, type RecordId } from '../../flexlist/node.js';
import { CLEAR, type LeafSource } from '../../format/cipher.js';
import { unlessDamaged } from '../../util/errors.js';
import type { BlobTable } from '../tables/blob-table.js';
import type { DedupIndex } from '../tables/dedup-index.js';
import { hashPiece } from './piece.js';
import { RecordReader, type RecordRescuer } from './record-reader.js';

/** A subtree is stored as a piece once its unstored nodes pass about this size. */
const PIECE_BYTES = 420;
/** The estimated size of a stub: a hash, a rank, a weight, a key and an address. */
const STUB_BYTES = 46;

/** A record is closed when it passes this size. Small records fill SQLite's pages well. */
const RECORD_BYTES = 900;

/**
 * The first pieces of a save stay out of the node cache, because the next save usually replaces them. Pieces
 * after this many go into the cache, so that a large save cannot fill memory.
 */
const MAX_UNCACHED_PIECES = 32;

/**
 * Estimates a node's encoded size, without its children. The estimate depends on content only, so equal
 * subtrees are cut into equal pieces, which can be deduplicated.
 */
function ownBytes(node: Node): number {
  return node instanceof Inner ? 5 : 8 + node.data.length + (node.block ? 38 : 0);
}

/** Saves lists into records and loads their nodes again. Each load is checked against the link's hash. */
export class NodeStore implements LeafSource {
  /** The record being filled, and its id. The id is 0 while the record is empty. */
  private readonly out = new Writer(4096);
  private openId: RecordId = 0;
  private readonly reader: RecordReader;
  /** How many pieces the current save has stored. */
  private pieces = 0;
  /** The nodes of the last piece that was written, children before parents. */
  private readonly written: Link[] = [];

  private readonly layout: Layout = {
    child: (out, link) => {
      if (link?.record === 0) return this.writeInPlace(link);
      // A stub needs a hash. A node that occurs twice in a piece becomes a stub the second time, before the piece has been hashed.
      if (link?.hash === '') seal(link, sha256);
      writeStub(out, link);
      if (link) out.uint(this.openId - link.record).uint(link.offset);
    },
    blockId: (out, id) => void out.uint(id),
  };

  constructor(
    private readonly records: BlobTable,
    private readonly dedup: DedupIndex,
    readonly cipher = CLEAR,
    rescuer?: RecordRescuer,
  ) {
    const get = (id: RecordId) => {
      if (id === this.openId) this.endRecord();
      return records.get(id);
    };
    this.reader = new RecordReader({ get, reject: (id) => records.reject(id) }, rescuer);
  }

  open(link: Link): Node {
    return link.node ?? this.reader.open(link);
  }

  /** Gives a list an address, storing every node under it that has none. */
  save(list: List): void {
    if (!list) return;
    this.cut(list, false);
    if (list.record === 0) this.writePiece(list);
  }

  /**
   * Stores the full pieces of a file's list, and reuses equal pieces that are already stored. The nodes left
   * over at the top are stored later, with the list's parent.
   */
  share(list: List): void {
    if (list) this.cut(list, true);
  }

  /** Hands the record being filled to the table. Call before a head that refers to it is written. */
  endRecord(): void {
    if (this.out.length === 0) return;
    this.records.add(Buffer.from(this.out.view()));
    this.out.reset();
    this.openId = 0;
  }

  forgetRecords(): void {
    this.reader.forget();
  }

  /**
   * Walks the unstored nodes under `root`, children first, and stores each subtree that has grown to the size
   * of a piece. With `share`, the pieces are deduplicated.
   */
  private cut(root: Link, share: boolean): void {
    if (root.record !== 0) return;
    if (share) seal(root, sha256);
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
        if (child?.record && child.node && !child.isCached) this.cacheStoredChild(child);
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
    if (share && this.reuseStoredCopy(link)) return;
    this.writePiece(link);
    if (share) this.dedup.set(link.hash, { id: link.record, offset: link.offset });
    if (share || ++this.pieces > MAX_UNCACHED_PIECES)
      this.reader.nodeCache.add(link, this.out.length - link.offset);
    if (this.out.length > RECORD_BYTES) this.endRecord();
  }

  /**
   * Puts a stored node that a new node links to into the node cache, since it has outlived the save that
   * wrote it. Nodes that each save replaces never get here, and are freed without passing through the cache.
   *
   * A version's leaf, the only kind with two lists, is evicted at once. Otherwise it would keep the replaced
   * nodes of an old version in memory.
   */
  private cacheStoredChild(link: Link): void {
    const { node } = link;
    if (node instanceof Leaf && node.lists.length > 1) link.node = undefined;
    else this.reader.nodeCache.add(link, node instanceof Leaf ? node.data.length : 0);
  }

  /**
   * Writes a piece, and seals it if it is not sealed yet. The addon hashes all its nodes from the written bytes, which
   * takes a third of the time that encoding and hashing each one does.
   */
  private writePiece(root: Link): void {
    const { written } = this;
    written.length = 0;
    this.writeInPlace(root);
    if (root.hash !== '') return;
    const hashed = hashPiece(this.out.view(), root.offset);
    if (!hashed) return void seal(root, sha256);
    let end = hashed.length;
    for (const link of written) {
      if (link.hash === '') link.hash = hashed.slice(end - HASH_BYTES, end);
      end -= HASH_BYTES;
    }
  }

  /** Appends a node and all its unstored descendants to the current record, and gives each its address. */
  private writeInPlace(link: Link): void {
    link.record = this.openId ||= this.records.reserve();
    link.offset = this.out.length;
    writeNode(this.out, link.node as Node, this.layout);
    this.written.push(link);
  }

  /** Points `link` at an equal piece that the deduplication index knows. Returns false if none is usable. */
  private reuseStoredCopy(link: Link): boolean {
    const entry = this.dedup.get(link.hash);
    if (!entry || entry.offset === null) return false;
    const copy = new Link(link.hash, link.rank, link.weight, link.key);
    copy.record = entry.id;
    copy.offset = entry.offset;
    if (!unlessDamaged(() => this.refersToSameRows(link, copy))) return false;
    link.record = copy.record;
    link.offset = copy.offset;
    link.node = undefined;
    return true;
  }

  /**
   * True if `copy` refers to the same blocks and stored nodes as `fresh`, by id and address. An equal hash is
   * not enough: the copy might refer to a damaged block of which a good copy has just been stored.
   */
  private refersToSameRows(fresh: List, copy: List): boolean {
    if (!fresh || !copy) return fresh === copy;
    if (fresh.record !== 0) return fresh.record === copy.record && fresh.offset === copy.offset;
    const ours = fresh.node as Node;
    const theirs = this.reader.probe(copy);
    if (ours instanceof Leaf && ours.block?.id !== (theirs as Leaf).block?.id) return false;
    const children = childrenOf(theirs);
    return childrenOf(ours).every((child, index) => this.refersToSameRows(child, children[index]));
  }
}
