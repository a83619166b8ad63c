import { Inner, linkTo, rankOf, weightOf, type List } from '../flexlist/node.js';
import { holeLeaf } from '../format/slice.js';
import { isUnreadable, unless } from '../util/errors.js';
import type { FileLists } from './file-lists.js';
import { PendingWrites } from './pending-writes.js';

/** Pending writes go to the list at either of these. */
const PENDING_BYTES = 2 ** 20;
const PENDING_EXTENTS = 256;

/** New nodes go to the store once this many leaves have been added. */
const UNSTORED_LEAVES = 2048;

/** Stores the full pieces of a list, so that they can leave memory. */
export interface NodeSink {
  share(list: List): void;
}

/** The adaptor from a program's writes to edits of one file's list. Its memory is bounded. */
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

  /** Bytes that are not holes; too high while a pending write covers older data. */
  get weight(): number {
    return Math.min(this.size, weightOf(this.list) + this.pending.bytes);
  }

  /** Call before `write`, so that a write that fails has changed nothing. */
  makeRoom(): void {
    const { bytes, extents } = this.pending;
    if (bytes < Math.max(PENDING_BYTES, 2 * this.lists.chunker.max) && extents.length < PENDING_EXTENTS)
      return;
    this.drain(true);
    if (this.unstoredLeaves < UNSTORED_LEAVES) return;
    // The right edge is left alone: an append is about to replace it.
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

  /** Lays a part of any file over this one, sharing its blocks. */
  paste(offset: number, part: List): void {
    this.list = this.lists.overwrite(this.current(), offset, part);
    this.size = Math.max(this.size, rankOf(this.list));
  }

  /** The list with every write in it. */
  current(): List {
    this.drain(false);
    return (this.list = this.lists.resize(this.list, this.size));
  }

  /** As `current`, with its new nodes on their way to the store. */
  finish(): List {
    this.nodes.share(this.current());
    this.unstoredLeaves = 0;
    return this.list;
  }

  /**
   * With `more`, the unfinished last chunk of the run being written stays pending: boundaries then depend on
   * the content alone, and not on the sizes of the writes.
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
    const isFree = lists.blocks.tables.blocks.whenWritten();
    for (const { buffer } of this.pending.extents) lists.pool.retire(buffer, isFree);
    this.list = list;
    this.pending = rest;
  }

  /** Merging reads old blocks. One that has rotted, or is out of reach, must not stop new data from being saved. */
  private merged(list: List, offset: number): List {
    return unless(isUnreadable, () => list && this.lists.mergeTinySlices(list, offset)) ?? list;
  }
}
