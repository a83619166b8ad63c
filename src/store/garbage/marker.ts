import { DamageError, unlessDamaged } from '../../errors.js';
import { Leaf, childrenOf, type BlockId, type Link, type List, type RecordId } from '../../flexlist/node.js';
import { Piece } from '../nodes/piece.js';
import { expand } from '../nodes/spans.js';
import type { Store } from '../store.js';
import { Frontier } from './frontier.js';

/** The highest grade. Whatever a root reaches gets the root's grade, unless a higher one reaches it too. */
export const TOP_GRADE = 255;

/** An entry of the frontier is one number: the grade, the offset, and enough of the hash to notice damage. */
const CHECK = 2 ** 20;
const OFFSET = 2 ** 25;

function checkOf({ hash }: Link): number {
  return (hash.charCodeAt(0) << 12) | (hash.charCodeAt(1) << 4) | (hash.charCodeAt(2) >> 4);
}

export interface MarkedRecord {
  readonly id: RecordId;
  readonly storedBytes: number;
  /** The grade of the byte at each offset; 0 where it is dead. */
  readonly grades: Uint8Array;
}

/**
 * Finds what some roots reach. Children are never newer than their parents, so it takes one pass down the
 * records. It keeps a byte for each block, and a bounded frontier.
 */
export class Marker {
  /** Records and blocks from these ids on are newer than the marking, and none of its business. */
  readonly recordBound: RecordId;
  readonly blockBound: BlockId;
  /** The bytes of blocks and nodes at each grade. */
  readonly bytes = new Float64Array(TOP_GRADE + 1);
  /** The next record to visit. */
  next: RecordId;
  private readonly firstBlock: BlockId;
  private readonly blocks: Uint8Array;
  private readonly frontier: Frontier;

  constructor(
    private readonly store: Store,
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
  addRoot(root: List, grade = TOP_GRADE): void {
    const stack = [root];
    const seen = new Set<Link>();
    while (stack.length > 0) {
      const link = stack.pop();
      if (!link || seen.has(link)) continue;
      seen.add(link);
      if (link.record !== 0) {
        this.frontier.add(link.record, this.entryOf(link, grade));
      } else if (link.node) {
        this.noteBlockOf(link, grade);
        stack.push(...childrenOf(link.node));
      }
    }
  }

  keepBlock(id: BlockId): void {
    this.blocks[id - this.firstBlock] = TOP_GRADE;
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
    const grades = new Uint8Array(expanded.length);
    wanted.sort((a, b) => a - b);
    for (let entry = wanted.pop(); entry !== undefined; entry = wanted.pop()) {
      const offset = Math.floor(entry / CHECK) % OFFSET;
      const grade = Math.floor(entry / CHECK / OFFSET);
      if (grades[offset] >= grade) continue;
      const piece = Piece.at(expanded, id, offset);
      if (!piece || checkOf(piece.root) !== entry % CHECK)
        throw new DamageError(`record ${id} does not match its hash`);
      for (let at = offset; at < piece.end; at++) {
        if (grades[at] !== 0) continue;
        grades[at] = grade;
        this.bytes[grade]++;
      }
      for (const link of piece.links) this.noteBlockOf(link, grade);
      for (const stub of piece.stubs) {
        // No entry that is left has a higher grade, so the order holds.
        if (stub.record === id) wanted.push(this.entryOf(stub, grade));
        else this.frontier.add(stub.record, this.entryOf(stub, grade));
      }
    }
    return { id, storedBytes: stored.length, grades };
  }

  close(): void {
    this.frontier.close();
  }

  private entryOf(link: Link, grade: number): number {
    return (grade * OFFSET + link.offset) * CHECK + checkOf(link);
  }

  private noteBlockOf({ node }: Link, grade: number): void {
    const block = node instanceof Leaf ? node.block : undefined;
    const old = block && this.blocks[block.id - this.firstBlock];
    if (!block || old === undefined || old >= grade) return;
    if (old > 0) this.bytes[old] -= block.size;
    this.bytes[grade] += block.size;
    this.blocks[block.id - this.firstBlock] = grade;
  }
}
