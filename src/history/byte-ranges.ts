/** Compares the bytes of two states of a file, skipping the parts that their lists share. */
import type { FileLists } from '../blocks/file-lists.js';
import { ListDiff } from '../flexlist/diff.js';
import { Inner, rankOf, sameList, type Link, type List, type NodeSource } from '../flexlist/node.js';
import { isFile, type Inode } from '../format/inode.js';
import { sameContent } from '../format/same-inodes.js';
import type { ByteRange } from '../format/slice.js';

const MAX_RANGES = 100;

/** A range's ends are trimmed by comparing at most this many bytes. */
const TRIM_BYTES = 2 ** 20;

/** How many bytes at the ends of two lists are in the same leaves. */
function sharedTail(source: NodeSource, older: List, newer: List): number {
  const stacks = [older, newer].map((list) => (list ? [list] : []));
  const expand = (stack: Link[]): boolean => {
    const node = source.open(stack[stack.length - 1]);
    if (node instanceof Inner) stack.splice(-1, 1, node.below, node.after);
    return node instanceof Inner;
  };
  for (let bytes = 0; ;) {
    const [a, b] = stacks.map((stack) => stack.at(-1));
    if (!a || !b) return bytes;
    const [larger, smaller] = a.rank > b.rank ? stacks : stacks.toReversed();
    if (sameList(a, b)) bytes += stacks.map((stack) => stack.pop() as Link)[0].rank;
    else if (!expand(larger) && !expand(smaller)) return bytes;
  }
}

/** How many bytes are equal at the start of two spans, or with `fromEnd` at their end. */
function agreeing(
  files: FileLists,
  spans: { list: List; from: number; to: number }[],
  fromEnd: boolean,
): number {
  const limit = Math.min(TRIM_BYTES, ...spans.map(({ from, to }) => to - from));
  for (let done = 0; done < limit;) {
    const size = Math.min(32768, limit - done);
    const [a, b] = spans.map(({ list, from, to }) => {
      const start = fromEnd ? to - done - size : from + done;
      return files.bytes(list, start, start + size);
    });
    for (let i = 0; i < size; i++, done++)
      if (a[fromEnd ? size - 1 - i : i] !== b[fromEnd ? size - 1 - i : i]) return done;
  }
  return Math.max(0, limit);
}

/**
 * Where a file's bytes differ from an older state of it, in the newer one's offsets. When the size changed,
 * the last range covers the insertion, or has length 0 where bytes were only removed.
 */
export function changedBytes(files: FileLists, older: List, newer: List): ByteRange[] {
  const { source } = files.editor;
  const growth = rankOf(newer) - rankOf(older);
  const end = rankOf(newer) - (growth === 0 ? 0 : sharedTail(source, older, newer));
  const spans: { from: number; to: number }[] = [];
  const add = (from: number, to: number): void => {
    const last = spans.at(-1);
    if (last && (from <= last.to || spans.length >= MAX_RANGES)) last.to = Math.max(last.to, to);
    else spans.push({ from, to });
  };
  const diff = new ListDiff(source, { older, newer }, 'rank');
  const shifted = Math.min(end, end - growth);
  for (let found = diff.next(); found && found.rank < (growth === 0 ? end : shifted); found = diff.next()) {
    if (found.newer) add(found.rank, Math.min(end, found.rank + found.newer.rank));
  }
  if (growth !== 0) add(shifted, end);
  return spans.flatMap(({ from, to }, index) => {
    const shift = index === spans.length - 1 ? growth : 0;
    const both = (start: number) => [
      { list: older, from: start, to: to - shift },
      { list: newer, from: start, to },
    ];
    const offset = from + agreeing(files, both(from), false);
    const length = to - offset - agreeing(files, both(offset), true);
    return length > 0 || shift !== 0 ? [{ offset, length }] : [];
  });
}

/**
 * As `sameContent`, but also true for files that hold equal bytes in different slices. `b` is read from
 * `filesOfB`.
 */
export function sameBytes(files: FileLists, a: Inode, b: Inode, filesOfB = files): boolean {
  if (sameContent(a, b)) return true;
  if (!isFile(a) || !isFile(b) || rankOf(a.content) !== rankOf(b.content)) return false;
  const sources = { older: files.editor.source, newer: filesOfB.editor.source };
  const diff = new ListDiff(sources, { older: a.content, newer: b.content }, 'rank');
  for (let found = diff.next(); found; found = diff.next()) {
    const end = found.rank + rankOf(found.newer);
    const dataFrom = (at: number) =>
      Math.min(files.seek(a.content, at, 'data'), filesOfB.seek(b.content, at, 'data'));
    for (let at = dataFrom(found.rank); at < end; at = dataFrom(at + TRIM_BYTES)) {
      const to = Math.min(end, at + TRIM_BYTES);
      if (!files.bytes(a.content, at, to).equals(filesOfB.bytes(b.content, at, to))) return false;
    }
  }
  return true;
}
