/** Compares two states of a file: text by lines, and anything else by ranges of bytes. Text is handled as bytes throughout. */
import { structuredPatch } from 'diff';
import type { FileLists } from '../blocks/file-lists.js';
import type { Binary } from '../encoding/bytes.js';
import { rankOf } from '../flexlist/node.js';
import { FileType, isFile, typeOf, type Inode } from '../format/inode.js';
import { sameContent } from '../format/same-inodes.js';
import { type ByteRange } from '../format/slice.js';
import { changedBytes } from './byte-ranges.js';
import { type PathChange } from './tree-diff.js';

/** A larger file is treated as binary. */
const MAX_TEXT_BYTES = 64 * 2 ** 20;
const SNIFF_BYTES = 8000;

/**
 * Finding the shortest diff is quadratic. Past this many changed lines, the lines in between are replaced
 * whole.
 */
const MAX_EDITS = 4000;
const CONTEXT = 3;
const NO_NEWLINE = '\\ No newline at end of file';

export interface FileDiff {
  /** Set for a binary file. */
  readonly ranges?: readonly ByteRange[];
  /** For text: hunk headers and lines, each without its newline. */
  readonly hunks: readonly Binary[];
}

export function isPatchable(inode: Inode | undefined): inode is Inode {
  return inode !== undefined && (isFile(inode) || typeOf(inode) === FileType.symlink);
}

function textOf(files: FileLists, inode: Inode | undefined, mostBytes: number): Binary | undefined {
  if (!inode || !isFile(inode)) return inode?.target ?? '';
  const read = (end: number) => files.bytes(inode.content, 0, end);
  if (rankOf(inode.content) > mostBytes || read(SNIFF_BYTES).includes(0)) return undefined;
  const bytes = read(Infinity);
  return bytes.includes(0) ? undefined : bytes.toString('latin1');
}

function header(oldStart: number, oldLines: number, newStart: number, newLines: number): Binary {
  return `@@ -${oldStart - (oldLines ? 0 : 1)},${oldLines} +${newStart - (newLines ? 0 : 1)},${newLines} @@`;
}

function wholesale(older: Binary, newer: Binary): Binary[] {
  const [a, b] = [older, newer].map((text) => text.match(/[^\n]*\n|[^\n]+/g) ?? []);
  let head = 0;
  let tail = 0;
  while (head < Math.min(a.length, b.length) && a[head] === b[head]) head++;
  while (head + tail < Math.min(a.length, b.length) && a.at(-1 - tail) === b.at(-1 - tail)) tail++;
  const [start, after] = [Math.max(0, head - CONTEXT), Math.min(tail, CONTEXT)];
  const mark = (sign: string, lines: Binary[]) =>
    lines.flatMap((line) => (line.endsWith('\n') ? sign + line.slice(0, -1) : [sign + line, NO_NEWLINE]));
  return [
    header(start + 1, a.length - tail + after - start, start + 1, b.length - tail + after - start),
    ...mark(' ', a.slice(start, head)),
    ...mark('-', a.slice(head, a.length - tail)),
    ...mark('+', b.slice(head, b.length - tail)),
    ...mark(' ', a.slice(a.length - tail, a.length - tail + after)),
  ];
}

export function diffFile(
  files: FileLists,
  change: Pick<PathChange, 'older' | 'newer'>,
  mostBytes = MAX_TEXT_BYTES,
): FileDiff {
  const [older, newer] = [change.older, change.newer].map((inode) =>
    isPatchable(inode) ? inode : undefined,
  );
  if (older && newer && sameContent(older, newer)) return { hunks: [] };
  const [a, b] = [older, newer].map((inode) => textOf(files, inode, mostBytes));
  if (a === undefined || b === undefined)
    return { ranges: changedBytes(files, older?.content, newer?.content), hunks: [] };
  if (a === b) return { hunks: [] };
  const patch =
    a && b
      ? structuredPatch('', '', a, b, '', '', { context: CONTEXT, maxEditLength: MAX_EDITS })
      : undefined;
  if (!patch) return { hunks: wholesale(a, b) };
  return {
    hunks: patch.hunks.flatMap((hunk) => [
      header(hunk.oldStart, hunk.oldLines, hunk.newStart, hunk.newLines),
      ...hunk.lines,
    ]),
  };
}
