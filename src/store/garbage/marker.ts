import { Leaf, childrenOf, type BlockId, type Link, type List, type RecordId } from '../../flexlist/node.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';
import { Piece } from '../nodes/piece.js';
import { expand } from '../nodes/spans.js';
import type { DataTable } from '../rows.js';
import type { BlobTable } from '../tables/blob-table.js';
import type { DedupEntry } from '../tables/dedup-index.js';
import { Frontier } from './frontier.js';

/** The highest priority. Whatever a root reaches gets the root's priority, unless a higher one reaches it too. */
export const TOP_PRIORITY = 255;

/** An entry of the frontier is one number: the priority, the offset, and enough of the hash to notice damage. */
const CHECK = 2 ** 20;
const OFFSET = 2 ** 25;

function checkOf({ hash }: Link): number {
  return (hash.charCodeAt(0) << 12) | (hash.charCodeAt(1) << 4) | (hash.charCodeAt(2) >> 4);
}

export interface MarkedRecord {
  readonly id: RecordId;
  readonly storedBytes: number;
  /** The priority of the byte at each offset; 0 where it is dead. */
  readonly priorities: Uint8Array;
}

/**
 * Finds what some roots reach. Children are never newer than their parents, so it takes one pass down the
 * records. It keeps a byte for each block, and a bounded frontier.
 */
export class Marker {
  /** Records and blocks from these ids on are newer than the marking, and none of its business. */
  readonly recordBound: RecordId;
  readonly blockBound: BlockId;
  /** The bytes of blocks and nodes at each priority. */
  readonly bytes = new Float64Array(TOP_PRIORITY + 1);
  /** The next record to visit. */
  next: RecordId;
  private readonly firstBlock: BlockId;
  private readonly blocks: Uint8Array;
  private readonly frontier: Frontier;

  constructor(
    private readonly store: Record<DataTable, BlobTable>,
    frontierLimit?: number,
  ) {
    this.recordBound = store.records.nextId;
    this.blockBound = store.blocks.nextId;
    this.next = this.recordBound - 1;
    this.firstBlock = store.blocks.firstId;
    this.blocks = new Uint8Array(this.blockBound - this.firstBlock);
    this.frontier = new Frontier(frontierLimit);
  }

  /** Add every root before the first `step`. A root may have nodes that are not stored yet. */
  addRoot(root: List, priority = TOP_PRIORITY): void {
    const stack = [root];
    const seen = new Set<Link>();
    while (stack.length > 0) {
      const link = stack.pop();
      if (!link || seen.has(link)) continue;
      seen.add(link);
      if (link.record !== 0) {
        this.frontier.add(link.record, this.entryOf(link, priority));
      } else if (link.node) {
        this.noteBlockOf(link, priority);
        stack.push(...childrenOf(link.node));
      }
    }
  }

  /** For deduplication during a collection. An old block that it finds is marked as live, and an old node is withheld. */
  mayReuse({ id, offset }: DedupEntry): boolean {
    if (offset !== null) return id >= this.recordBound;
    this.blocks[id - this.firstBlock] = TOP_PRIORITY;
    return true;
  }

  isBlockLive(id: BlockId): boolean {
    return id >= this.blockBound || this.blocks[id - this.firstBlock] > 0;
  }

  /** Visits the next record, and returns it if any of it is live. Damage throws: what lies under it is unknown. */
  step(): MarkedRecord | undefined {
    const id = this.next--;
    const wanted = this.frontier.take(id);
    if (wanted.length === 0) return undefined;
    const stored = this.store.records.get(id);
    if (!stored) throw new DamageError(`record ${id} is missing`);
    const expanded = unlessDamaged(() => expand(stored));
    if (!expanded) throw new DamageError(`record ${id} is damaged`);
    const priorities = new Uint8Array(expanded.length);
    wanted.sort((a, b) => a - b);
    for (let entry = wanted.pop(); entry !== undefined; entry = wanted.pop()) {
      const offset = Math.floor(entry / CHECK) % OFFSET;
      const priority = Math.floor(entry / CHECK / OFFSET);
      if (priorities[offset] >= priority) continue;
      const piece = Piece.at(expanded, id, offset);
      if (!piece || checkOf(piece.root) !== entry % CHECK)
        throw new DamageError(`record ${id} does not match its hash`);
      for (let at = offset; at < piece.end; at++) {
        if (priorities[at] !== 0) continue;
        priorities[at] = priority;
        this.bytes[priority]++;
      }
      for (const link of piece.links) this.noteBlockOf(link, priority);
      for (const stub of piece.stubs) {
        // No entry that is left has a higher priority, so the order holds.
        if (stub.record === id) wanted.push(this.entryOf(stub, priority));
        else this.frontier.add(stub.record, this.entryOf(stub, priority));
      }
    }
    return { id, storedBytes: stored.length, priorities };
  }

  close(): void {
    this.frontier.close();
  }

  private entryOf(link: Link, priority: number): number {
    return (priority * OFFSET + link.offset) * CHECK + checkOf(link);
  }

  private noteBlockOf({ node }: Link, priority: number): void {
    const block = node instanceof Leaf ? node.block : undefined;
    const old = block && this.blocks[block.id - this.firstBlock];
    if (!block || old === undefined || old >= priority) return;
    if (old > 0) this.bytes[old] -= block.size;
    this.bytes[priority] += block.size;
    this.blocks[block.id - this.firstBlock] = priority;
  }
}
