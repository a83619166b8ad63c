import { Leaf, type BlockId, type Link, type List, type RecordId } from '../../flexlist/node.js';
import { walk } from '../../flexlist/search.js';
import type { Losses } from '../../format/losses.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';
import { Piece } from '../nodes/piece.js';
import { expand } from '../nodes/spans.js';
import type { DataTable, DedupEntry } from '../rows.js';
import type { BlobTable } from '../tables/blob-table.js';
import { Frontier } from './frontier.js';

/**
 * The highest priority. Each node and block gets the highest priority of the roots that reach it, and 0 means
 * dead. Garbage collection uses only this priority. upkeep/retention/weigh.ts uses lower ones to measure how
 * many bytes different versions keep alive.
 */
export const TOP_PRIORITY = 255;

/**
 * A frontier entry packs a wanted node into one 53-bit number, so sorting entries sorts them by priority:
 *
 *   | priority (8 bits) | offset in the record (25 bits) | prefix of the hash (20 bits) |
 *
 * The prefix is enough of the hash to notice a damaged record.
 */
const PREFIX_RANGE = 2 ** 20;
const OFFSET_RANGE = 2 ** 25;

function hashPrefixOf({ hash }: Link): number {
  return (hash.charCodeAt(0) << 12) | (hash.charCodeAt(1) << 4) | (hash.charCodeAt(2) >> 4);
}

export interface MarkedRecord {
  readonly id: RecordId;
  readonly stored: Uint8Array;
  /** The priority of each byte of the record, by offset. Dead bytes have 0. */
  readonly priorities: Uint8Array;
}

/**
 * The mark phase of garbage collection: finds the nodes and blocks that can be reached from a set of roots.
 * Here a root is any list that must be kept.
 *
 * A child is never in a newer record than its parent, so one pass over the records, from the newest to the
 * oldest, is enough:
 *
 *   records:  1 ... next | next + 1 ... recordBound - 1 | recordBound ...
 *             to visit   | visited                      | written after marking began
 *             <--- step()
 *
 * Visiting a record decodes the nodes that the frontier lists for it, marks their blocks, and adds their
 * children in older records to the frontier. Memory use is one byte for each block, plus the bounded
 * frontier.
 */
export class Marker {
  /**
   * Records and blocks with ids from these bounds on were written after marking began, and are not marked.
   */
  readonly recordBound: RecordId;
  readonly blockBound: BlockId;
  /** The total bytes of the blocks and nodes marked so far, indexed by priority. */
  readonly bytes = new Float64Array(TOP_PRIORITY + 1);
  /** The next record to visit. */
  next: RecordId;
  private readonly firstBlock: BlockId;
  /** The priority of each block, indexed by its id minus `firstBlock`. */
  private readonly blocks: Uint8Array;
  private readonly frontier: Frontier;

  constructor(
    private readonly store: Record<DataTable, BlobTable>,
    private readonly losses: Losses,
    frontierLimit?: number,
  ) {
    this.recordBound = store.records.nextId;
    this.blockBound = store.blocks.nextId;
    this.next = this.recordBound - 1;
    this.firstBlock = store.blocks.firstId;
    this.blocks = new Uint8Array(this.blockBound - this.firstBlock);
    this.frontier = new Frontier(frontierLimit);
  }

  /**
   * Adds a list to keep. Add every root before the first `step`. Nodes that are not stored yet are walked
   * here, in memory.
   */
  addRoot(root: List, priority = TOP_PRIORITY): void {
    const seen = new Set<Link>();
    const visit = (link: Link) => {
      if (seen.has(link)) return undefined;
      seen.add(link);
      if (link.record === 0) this.noteBlockOf(link, priority);
      else this.frontier.add(link.record, this.entryOf(link, priority));
      return link.record === 0 ? link.node : undefined;
    };
    const add = (list: List): void => {
      for (const leaf of walk<Leaf>(list, visit)) leaf.lists.forEach(add);
    };
    add(root);
  }

  /**
   * Decides whether a writer may reuse what deduplication found during a collection. An old block may be
   * reused, and is marked as live. An old node may not, because the pass may be too far along to mark it and
   * its descendants.
   */
  mayReuse({ id, offset }: DedupEntry): boolean {
    if (offset !== null) return id >= this.recordBound;
    this.blocks[id - this.firstBlock] = TOP_PRIORITY;
    return true;
  }

  isBlockLive(id: BlockId): boolean {
    return id >= this.blockBound || this.blocks[id - this.firstBlock] > 0;
  }

  /**
   * Visits the next record. Returns its marks, or undefined if none of it is live. Throws if the record is
   * damaged, because what it refers to is then unknown and might be swept. A record that is listed as lost is skipped.
   */
  step(): MarkedRecord | undefined {
    const id = this.next--;
    const wanted = this.frontier.take(id);
    if (wanted.length === 0) return undefined;
    const stored = this.store.records.get(id);
    const expanded = stored && unlessDamaged(() => expand(stored));
    const isLost = this.losses.has('records', id);
    if (!expanded) {
      if (isLost) return undefined;
      throw new DamageError(`record ${id} is ${stored ? 'damaged' : 'missing'}`);
    }
    const priorities = new Uint8Array(expanded.length);
    // Take the highest priority first, so that each byte is marked once, with its final priority.
    wanted.sort((a, b) => a - b);
    for (let entry = wanted.pop(); entry !== undefined; entry = wanted.pop()) {
      const offset = Math.floor(entry / PREFIX_RANGE) % OFFSET_RANGE;
      const priority = Math.floor(entry / PREFIX_RANGE / OFFSET_RANGE);
      if (priorities[offset] >= priority) continue;
      const piece = Piece.at(expanded, id, offset);
      if (!piece || hashPrefixOf(piece.root) !== entry % PREFIX_RANGE) {
        if (isLost) continue;
        throw new DamageError(`record ${id} does not match its hash`);
      }
      for (let at = offset; at < piece.end; at++) {
        if (priorities[at] !== 0) continue;
        priorities[at] = priority;
        this.bytes[priority]++;
      }
      for (const link of piece.links) this.noteBlockOf(link, priority);
      for (const stub of piece.stubs) {
        // No remaining entry has a higher priority, so pushing this one keeps `wanted` in priority order.
        if (stub.record === id) wanted.push(this.entryOf(stub, priority));
        else this.frontier.add(stub.record, this.entryOf(stub, priority));
      }
    }
    return { id, stored, priorities };
  }

  close(): void {
    this.frontier.close();
  }

  private entryOf(link: Link, priority: number): number {
    return (priority * OFFSET_RANGE + link.offset) * PREFIX_RANGE + hashPrefixOf(link);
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
