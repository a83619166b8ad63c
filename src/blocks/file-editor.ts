import { Inner, linkTo, rankOf, weightOf, type List } from '../flexlist/node.js';
import { holeLeaf } from '../format/slice.js';
import { isUnreadable, unless } from '../util/errors.js';
import type { FileLists } from './file-lists.js';
import { PendingWrites } from './pending-writes.js';

/** Pending writes are applied to the list when they reach either of these limits. */
const PENDING_BYTES = 2 ** 20;
const PENDING_EXTENTS = 256;

/** New nodes go to the store once this many leaves have been added. */
const UNSTORED_LEAVES = 256;

/** Stores the full pieces of a list, so that their nodes can be evicted from memory. */
export interface NodeSink {
  share(list: List): void;
}

/** Turns a program's writes into edits of one file's list. It buffers the writes, in bounded memory. */
export class FileEditor {
  size: number;
  private pending: PendingWrites;
  private lastWriteEnd = 0;
  private unstoredLeaves = 0;

  constructor(
    private readonly lists: FileLists,
    private readonly nodes: NodeSink,
    /** The file without the writes that are pending. */
    public list: List,
  ) {
    this.size = rankOf(list);
    this.pending = new PendingWrites(lists.pool);
  }

  get pendingBytes(): number {
    return this.pending.bytes;
  }

  /** The bytes that are not holes. This is an overestimate while a pending write covers older data. */
  get weight(): number {
    return Math.min(this.size, weightOf(this.list) + this.pending.bytes);
  }

  /**
   * Applies the pending writes if there are too many. Call it before `write`, so that a write that fails has
   * changed nothing.
   */
  makeRoom(): void {
    const { bytes, extents } = this.pending;
    if (bytes < Math.max(PENDING_BYTES, 2 * this.lists.chunker.max) && extents.length < PENDING_EXTENTS)
      return;
    this.drain(true);
    if (this.unstoredLeaves < UNSTORED_LEAVES) return;
    // The list's right edge is not stored, because an append is about to replace it.
    for (let node = this.list?.node; node instanceof Inner; node = node.after.node)
      this.nodes.share(node.below);
    this.unstoredLeaves = 0;
  }

  write(offset: number, data: Uint8Array): void {
    if (data.length === 0) return;
    this.pending.write(offset, data);
    this.lastWriteEnd = offset + data.length;
    this.size = Math.max(this.size, this.lastWriteEnd);
  }

  read(from: number, to: number): Uint8Array[] {
    const end = Math.min(to, this.size);
    if (from >= end) return [];
    const parts = this.lists.read(this.list, from, end);
    if (end <= rankOf(this.list) && !this.pending.overlaps(from, end)) return parts;
    const merged = parts.length > 0 ? Buffer.concat(parts, end - from) : Buffer.alloc(end - from);
    this.pending.overlay(merged, from);
    return [merged];
  }

  resize(size: number): void {
    if (size === 0) this.pending = new PendingWrites(this.lists.pool);
    else if (size < this.size) this.drain(false);
    if (size < rankOf(this.list)) this.list = this.lists.resize(this.list, size);
    this.size = size;
  }

  /** Turns the bytes from `from` up to `to` into a hole, without changing the size. */
  punch(from: number, to: number): void {
    const end = Math.min(to, this.size);
    if (from < end) this.paste(from, linkTo(holeLeaf(end - from)));
  }

  /** Overwrites this file at `offset` with a part of any file, sharing its blocks. */
  paste(offset: number, part: List): void {
    this.list = this.lists.overwrite(this.current(), offset, part);
    this.size = Math.max(this.size, rankOf(this.list));
  }

  /** Applies all pending writes, and returns the list. */
  current(): List {
    this.drain(false);
    return (this.list = this.lists.resize(this.list, this.size));
  }

  /** Like `current`, and also hands the list's full pieces to the store. */
  finish(): List {
    this.nodes.share(this.current());
    this.unstoredLeaves = 0;
    return this.list;
  }

  /**
   * Chunks the pending writes, stores their blocks and applies them to the list. With `more`, the unfinished
   * last chunk of the run being written stays pending. Chunk boundaries then depend on the content alone, and
   * not on the sizes of the writes.
   */
  private drain(more: boolean): void {
    if (this.pending.bytes === 0) return;
    const { lists } = this;
    const rest = new PendingWrites(this.lists.pool);
    let { list } = this;
    const runs = this.pending.runs();
    // Stored blocks are views of these buffers, so later writes must not land in them, even after a failure.
    try {
      for (const { start, data } of runs) {
        const ends = lists.chunker.boundaries(data);
        const whole = ends.at(-1) ?? 0;
        if (more && start + data.length === this.lastWriteEnd)
          rest.write(start + whole, data.subarray(whole));
        else if (whole < data.length) ends.push(data.length);
        if (ends.length === 0) continue;
        list = lists.overwrite(list, start, lists.store(data, ends));
        if (data.length <= lists.chunker.average / 4) list = this.merged(list, start);
        this.unstoredLeaves += ends.length;
      }
    } catch (error) {
      this.pending = new PendingWrites(this.lists.pool);
      for (const { start, data } of runs) this.pending.write(start, data);
      throw error;
    }
    const isFree = lists.blocks.tables.blocks.whenReleased();
    for (const { buffer } of this.pending.extents) lists.pool.retire(buffer, isFree);
    this.list = list;
    this.pending = rest;
  }

  /**
   * Merges the tiny slices around `offset`, if it can. Merging reads old blocks, and one that is damaged or
   * unreachable must not stop new data from being saved.
   */
  private merged(list: List, offset: number): List {
    return unless(isUnreadable, () => list && this.lists.mergeTinySlices(list, offset)) ?? list;
  }
}
