/** The leaves of a file's list: slices of blocks, and holes. A leaf's rank is its length in the file. */
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf, NO_LISTS, type BlockRef } from '../flexlist/node.js';
import { Kind } from './kinds.js';

export interface Slice {
  readonly block: BlockRef;
  /** The block's length before compression. The block is compressed if, once decrypted, it is shorter. */
  readonly plainSize: number;
  readonly offset: number;
  readonly length: number;
}

const scratch = new Writer();

export function sliceLeaf({ block, plainSize, offset, length }: Slice): Leaf {
  // The common slice, a whole block, needs no data.
  const data = length === plainSize ? '' : scratch.reset().uint(plainSize).uint(offset).toBinary();
  return new Leaf(Kind.slice, 0, length, length, data, NO_LISTS, block);
}

export function holeLeaf(length: number): Leaf {
  return new Leaf(Kind.hole, 0, length, 0, '');
}

/** The slice that a leaf holds, or undefined for a hole. */
export function sliceOf({ block, data, rank: length }: Leaf): Slice | undefined {
  if (!block) return undefined;
  if (data === '') return { block, plainSize: length, offset: 0, length };
  const input = Reader.of(data);
  return { block, plainSize: input.uint(), offset: input.uint(), length };
}

/** Makes a leaf for the bytes from `from` up to `to` of `leaf`. */
export function partOf(leaf: Leaf, from: number, to: number): Leaf {
  const slice = sliceOf(leaf);
  return slice
    ? sliceLeaf({ ...slice, offset: slice.offset + from, length: to - from })
    : holeLeaf(to - from);
}

export interface ByteRange {
  readonly offset: number;
  readonly length: number;
}

/** Sorts ranges, and merges those that touch or overlap. */
export function mergeRanges(ranges: readonly ByteRange[]): ByteRange[] {
  const merged: { offset: number; length: number }[] = [];
  for (const { offset, length } of ranges.toSorted((a, b) => a.offset - b.offset)) {
    const last = merged.at(-1);
    if (last && offset <= last.offset + last.length)
      last.length = Math.max(last.length, offset + length - last.offset);
    else merged.push({ offset, length });
  }
  return merged;
}
