import type { ListEditor } from '../flexlist/editor.js';
import { linkTo, rankOf, type Leaf, type Link, type List } from '../flexlist/node.js';
import { Cursor, search } from '../flexlist/search.js';
import { holeLeaf, partOf, sliceLeaf, sliceOf } from '../format/slice.js';
import type { BlockStore } from './block-store.js';
import { BufferPool } from './buffer-pool.js';
import type { Chunker } from './chunker.js';

const STEP_BYTES = 2 ** 20;
const ZEROS = Buffer.alloc(2 ** 20);

/** A run of this many tiny slices is merged even if it is shorter than a block, which bounds the search. */
const MAX_RUN = 256;

function isZero(data: Uint8Array): boolean {
  return data[0] === 0 && Buffer.compare(data, ZEROS.subarray(0, data.length)) === 0;
}

/** Reads and edits files' lists by byte offset. */
export class FileLists {
  readonly pool = new BufferPool();

  constructor(
    readonly editor: ListEditor,
    readonly blocks: BlockStore,
    readonly chunker: Chunker,
  ) {}

  /** The bytes from `from` up to `to`, or to the end, in parts that the caller must not change. */
  read(list: List, from: number, to: number): Uint8Array[] {
    const parts: Uint8Array[] = [];
    const end = Math.min(to, rankOf(list));
    if (from >= end) return parts;
    const cursor = new Cursor(this.editor.source, list, 'rank', from);
    for (let at = from; at < end;) {
      const leaf = cursor.next() as Leaf;
      const stop = Math.min(end, cursor.rank + leaf.rank);
      const slice = sliceOf(leaf);
      if (slice) parts.push(this.blocks.read(slice, at - cursor.rank, stop - cursor.rank));
      else for (; at < stop; at += ZEROS.length) parts.push(ZEROS.subarray(0, stop - at));
      at = stop;
    }
    return parts;
  }

  /** Like `read`, but returns one new buffer that the caller may change. */
  bytes(list: List, from: number, to: number): Buffer {
    return Buffer.concat(this.read(list, from, to));
  }

  /** Like `bytes`, but yields `step` bytes at a time. */
  *stream(list: List, from = 0, to = rankOf(list), step = STEP_BYTES): Generator<Buffer> {
    for (let at = from; at < to; at += step) yield this.bytes(list, at, Math.min(to, at + step));
  }

  /** Stores `data` as the chunks that end at `ends`, and returns their list. Chunks of zeros become holes. */
  store(data: Uint8Array, ends: readonly number[]): List {
    return this.listOf(this.storeChunks(data, ends));
  }

  /** Stores whole files that lie side by side in `data`. Together, their chunks are hashed and compressed faster than singly. */
  storeFiles(data: Uint8Array, sizes: readonly number[]): List[] {
    const ends: number[] = [];
    const counts = sizes.map((size) => {
      const start = ends.at(-1) ?? 0;
      const own = this.chunker.boundaries(data.subarray(start, start + size));
      if ((own.at(-1) ?? 0) < size) own.push(size);
      for (const end of own) ends.push(start + end);
      return own.length;
    });
    const leaves = ends.length > 0 ? this.storeChunks(data, ends) : [];
    let next = 0;
    return counts.map((count) => this.listOf(leaves.slice(next, (next += count))));
  }

  /** Lays `part` over the list at `offset`, extending it as needed. No block is read. */
  overwrite(list: List, offset: number, part: List): List {
    if (!part) return list;
    if (!list && offset === 0) return part;
    if (offset > rankOf(list)) list = this.resize(list, offset);
    const end = Math.min(offset + part.rank, rankOf(list));
    list = this.editor.splice(this.cutAt(this.cutAt(list, offset), end), offset, end, part);
    if (part.weight === part.rank) return list;
    return this.joinHolesAt(this.joinHolesAt(list, offset), offset + part.rank);
  }

  /** The bytes from `from` up to `to` as a list that shares its blocks and nodes. */
  extract(list: List, from: number, to: number): List {
    return this.editor.slice(this.cutAt(this.cutAt(list, from), to), from, to);
  }

  resize(list: List, size: number): List {
    const rank = rankOf(list);
    if (size === rank) return list;
    return size < rank
      ? this.extract(list, 0, size)
      : this.overwrite(list, rank, linkTo(holeLeaf(size - rank)));
  }

  /** The first offset at or after `from` that is in a hole, or that is data. The end counts as both. */
  seek(list: List, from: number, wanted: 'hole' | 'data'): number {
    const stack = list ? [list] : [];
    let at = 0;
    for (let link = stack.pop(); link; link = stack.pop()) {
      const matching = wanted === 'data' ? link.weight : link.rank - link.weight;
      if (matching === 0 || at + link.rank <= from) {
        at += link.rank;
      } else if (matching === link.rank) {
        return Math.max(at, from);
      } else {
        const node = this.editor.source.open(link);
        if ('below' in node) stack.push(node.after, node.below);
      }
    }
    return at;
  }

  /** If the tiny slices around `offset` add up to a block, merges them into one, to keep reads fast. */
  mergeTinySlices(list: Link, offset: number): List {
    const { average } = this.chunker;
    let from = offset;
    let to = offset;
    let count = 0;
    for (const backward of [true, false]) {
      const cursor = new Cursor(this.editor.source, list, 'rank', offset, backward);
      if (!backward) cursor.next();
      for (let leaf = cursor.next(); leaf?.block && leaf.rank <= average / 4; leaf = cursor.next()) {
        from = Math.min(from, cursor.rank);
        to = Math.max(to, cursor.rank + leaf.rank);
        if (++count >= MAX_RUN || to - from >= average) {
          return this.overwrite(list, from, this.store(this.bytes(list, from, to), [to - from]));
        }
      }
      if (count === 0) break;
    }
    return list;
  }

  /** Returns a leaf for each chunk. */
  private storeChunks(data: Uint8Array, ends: readonly number[]): Leaf[] {
    const chunks = ends.map((end, index) => data.subarray(index > 0 ? ends[index - 1] : 0, end));
    const isData = chunks.map((chunk) => !isZero(chunk));
    const withData = <Item>(items: Item[]) => items.filter((_, index) => isData[index]);
    // Data that starts with zeros is likely to become holes, which need no hashes.
    const fingerprints = isData[0] ? this.blocks.fingerprintAll(data, ends) : undefined;
    const blocks = this.blocks.put(withData(chunks), fingerprints && withData(fingerprints));
    let next = 0;
    return chunks.map(({ length }, index) =>
      isData[index]
        ? sliceLeaf({ block: blocks[next++], plainSize: length, offset: 0, length })
        : holeLeaf(length),
    );
  }

  /** Builds a list, in which neighbouring holes are one. */
  private listOf(parts: readonly Leaf[]): List {
    const leaves: Leaf[] = [];
    for (const leaf of parts) {
      const last = leaves.at(-1);
      if (!leaf.block && last && !last.block) leaves[leaves.length - 1] = holeLeaf(last.rank + leaf.rank);
      else leaves.push(leaf);
    }
    return this.editor.build(leaves);
  }

  /** Splits the leaf at `offset` if necessary, so that `offset` is a boundary between leaves. */
  private cutAt(list: List, offset: number): List {
    if (!list || offset === 0 || offset >= list.rank) return list;
    const { leaf, rank } = search(this.editor.source, list, 'rank', offset);
    if (rank === offset) return list;
    const halves = this.editor.build([
      partOf(leaf, 0, offset - rank),
      partOf(leaf, offset - rank, leaf.rank),
    ]);
    return this.editor.splice(list, rank, rank + leaf.rank, halves);
  }

  private joinHolesAt(list: List, offset: number): List {
    if (!list || offset === 0 || offset >= list.rank) return list;
    const before = search(this.editor.source, list, 'rank', offset - 1);
    if (before.leaf.block || before.rank + before.leaf.rank !== offset) return list;
    const { leaf: after } = search(this.editor.source, list, 'rank', offset);
    if (after.block) return list;
    const hole = linkTo(holeLeaf(before.leaf.rank + after.rank));
    return this.editor.splice(list, before.rank, offset + after.rank, hole);
  }
}
