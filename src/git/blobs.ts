/**
 * Encodes files as objects of a Git pack, either whole or as deltas. A delta needs no comparison of bytes:
 * the slices that two file lists share become its copy instructions.
 */
import type { FileLists } from '../blocks/file-lists.js';
import { Writer } from '../encoding/writer.js';
import { rankOf, type BlockId, type List } from '../flexlist/node.js';
import { Cursor } from '../flexlist/search.js';
import { sliceOf } from '../format/slice.js';
import type { PackedObject } from './pack-file.js';

/** Git holds a delta's base and result in memory, and itself makes no deltas for files larger than this. */
const MAX_DELTA_BYTES = 512 * 2 ** 20;
const MAX_INSERT = 127;
const MAX_COPY = 2 ** 16;
const COPY_BYTES = 8;

/** A range of the new file. `from` is the offset of the same bytes in the old file, if that has them. */
interface Run {
  readonly start: number;
  length: number;
  readonly from?: number;
}

export function wholeBlob(files: FileLists, list: List): PackedObject {
  return { type: 'blob', size: rankOf(list), parts: files.stream(list) };
}

function runsOf({ editor }: FileLists, older: List, newer: List): Run[] {
  const slicesByBlock = new Map<BlockId, { hash: string; offset: number; length: number; rank: number }[]>();
  const old = new Cursor(editor.source, older, 'rank', 0);
  for (let leaf = old.next(); leaf; leaf = old.next()) {
    const slice = sliceOf(leaf);
    if (!slice) continue;
    const { block, offset, length } = slice;
    const known = slicesByBlock.get(block.id) ?? [];
    if (known.length < 64)
      slicesByBlock.set(block.id, [...known, { hash: block.hash, offset, length, rank: old.rank }]);
  }
  const runs: Run[] = [];
  const cursor = new Cursor(editor.source, newer, 'rank', 0);
  for (let leaf = cursor.next(); leaf; leaf = cursor.next()) {
    const slice = sliceOf(leaf);
    const origin = slicesByBlock
      .get(slice?.block.id ?? 0)
      ?.find(
        ({ hash, offset, length }) =>
          hash === slice?.block.hash &&
          offset <= slice.offset &&
          slice.offset + slice.length <= offset + length,
      );
    const from = slice && origin && origin.rank + slice.offset - origin.offset;
    const last = runs.at(-1);
    if (last && from === (last.from === undefined ? undefined : last.from + last.length))
      last.length += leaf.rank;
    else runs.push({ start: cursor.rank, length: leaf.rank, from });
  }
  return runs;
}

function* instructions(files: FileLists, list: List, { start, length, from }: Run): Generator<Uint8Array> {
  if (from === undefined) {
    for (const bytes of files.stream(list, start, start + length, MAX_INSERT * 8192)) {
      const out = new Writer(bytes.length + 8192);
      for (let at = 0; at < bytes.length; at += MAX_INSERT)
        out.byte(Math.min(MAX_INSERT, bytes.length - at)).raw(bytes.subarray(at, at + MAX_INSERT));
      yield out.view();
    }
    return;
  }
  const out = Buffer.alloc(COPY_BYTES * Math.ceil(length / MAX_COPY), 0xff);
  for (let done = 0, at = 0; done < length; done += MAX_COPY, at += COPY_BYTES) {
    out.writeUInt32LE(from + done, at + 1);
    out.writeUIntLE(Math.min(MAX_COPY, length - done), at + 5, 3);
  }
  yield out;
}

/**
 * Encodes `newer` as a delta against `older`. Returns undefined if either file is too large, or if the delta
 * would save no more than a tenth.
 */
export function blobDelta(
  files: FileLists,
  older: { id: string; list: List },
  newer: List,
): PackedObject | undefined {
  if (Math.max(rankOf(older.list), rankOf(newer)) > MAX_DELTA_BYTES) return undefined;
  const runs = runsOf(files, older.list, newer);
  const header = new Writer().uint(rankOf(older.list)).uint(rankOf(newer)).view();
  const sizeOf = ({ length, from }: Run) =>
    from === undefined ? length + Math.ceil(length / MAX_INSERT) : COPY_BYTES * Math.ceil(length / MAX_COPY);
  const size = runs.reduce((sum, run) => sum + sizeOf(run), header.length);
  function* parts(): Generator<Uint8Array> {
    yield header;
    for (const run of runs) yield* instructions(files, newer, run);
  }
  return size < 0.9 * rankOf(newer) ? { type: 'delta', size, parts: parts(), base: older.id } : undefined;
}
