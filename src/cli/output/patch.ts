/** Formats changes as a Git patch, which `patch -p1` accepts too. Text is handled as bytes throughout. */
import { isatty } from 'node:tty';
import { structuredPatch } from 'diff';
import type { FileLists } from '../../blocks/file-lists.js';
import { fromBinary, type Binary } from '../../encoding/bytes.js';
import { decodeName, printable } from '../../encoding/text.js';
import { rankOf } from '../../flexlist/node.js';
import { FileType, isFile, typeOf, type Inode } from '../../format/inode.js';
import { changedBytes, type ByteRange } from '../../volume/history/byte-ranges.js';
import { sameContent, type PathChange } from '../../volume/history/tree-diff.js';
import type { Path } from '../../volume/tree.js';
import { changesFrom } from './changes.js';
import { paint } from './print.js';
import { showByteRanges } from './units.js';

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

function isPatchable(inode: Inode | undefined): inode is Inode {
  return inode !== undefined && (isFile(inode) || typeOf(inode) === FileType.symlink);
}

function textOf(files: FileLists, inode: Inode | undefined): Binary | undefined {
  if (!inode || !isFile(inode)) return inode?.target ?? '';
  const read = (end: number) => files.bytes(inode.content, 0, end);
  if (rankOf(inode.content) > MAX_TEXT_BYTES || read(SNIFF_BYTES).includes(0)) return undefined;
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

export function diffFile(files: FileLists, change: Pick<PathChange, 'older' | 'newer'>): FileDiff {
  const [older, newer] = [change.older, change.newer].map((inode) =>
    isPatchable(inode) ? inode : undefined,
  );
  if (older && newer && sameContent(older, newer)) return { hunks: [] };
  const [a, b] = [older, newer].map((inode) => textOf(files, inode));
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

/**
 * C quoting, as Git does it. A space is quoted too, because patch cannot otherwise tell where the name ends.
 */
function quote(path: Binary): Binary {
  if (/^[!#-[\]-~]*$/.test(path)) return path;
  const octal = (byte: string) => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`;
  return `"${path.replace(/[^ !#-[\]-~]/g, octal)}"`;
}

function gitMode(inode: Inode): string {
  return isFile(inode) ? (inode.mode & 0o100 ? '100755' : '100644') : '120000';
}

function section(
  files: FileLists,
  from: Binary,
  to: Binary,
  { older, newer }: Pick<PathChange, 'older' | 'newer'>,
): Binary[] {
  const { ranges, hunks } = diffFile(files, { older, newer });
  const [a, b] = [older ? quote(`a/${from}`) : '/dev/null', newer ? quote(`b/${to}`) : '/dev/null'];
  // A binary change gets one line, as in GNU diff. Under a Git header, git apply would refuse the whole
  // patch.
  if (ranges?.length) return [`# Binary files ${a} and ${b} differ: ${showByteRanges(ranges)}`];
  const lines: Binary[] = [];
  if (!older) lines.push(`new file mode ${gitMode(newer as Inode)}`);
  else if (!newer)
    lines.push(`deleted file mode ${gitMode(older)}`, ...(hunks.length ? [] : ['index e69de29..0000000']));
  else if (gitMode(older) !== gitMode(newer))
    lines.push(`old mode ${gitMode(older)}`, `new mode ${gitMode(newer)}`);
  if (from !== to) lines.push(`rename from ${quote(from)}`, `rename to ${quote(to)}`);
  if (lines.length + hunks.length === 0) return [];
  return [
    `diff --git ${quote(`a/${from}`)} ${quote(`b/${to}`)}`,
    ...lines,
    ...(hunks.length ? [`--- ${a}`, `+++ ${b}`] : []),
  ].concat(hunks);
}

/** The lines of each file's part. Deletions come first, so that a folder can take the place of a file. */
function* patchSections(files: FileLists, changes: readonly PathChange[]): Generator<Binary[]> {
  const stays = ({ older, newer }: PathChange) => older && newer && isFile(older) && isFile(newer);
  const differs = ({ kind, older, newer }: PathChange) =>
    kind === 'renamed' || !older || !newer || !sameContent(older, newer);
  for (const change of changes) {
    const from = change.kind === 'renamed' ? (change.from as Binary) : change.path;
    if (!stays(change) && differs(change) && isPatchable(change.older))
      yield section(files, from, from, { older: change.older });
  }
  for (const change of changes) {
    const { path, newer } = change;
    if (stays(change))
      yield section(files, change.kind === 'renamed' ? (change.from as Binary) : path, path, change);
    else if (differs(change) && isPatchable(newer)) yield section(files, path, path, { newer });
  }
}

/** Colours a line of a patch, and escapes control characters so that a file cannot control the terminal. */
function showLine(line: Binary): string {
  const shown = decodeName(line).split('\t').map(printable).join('\t');
  const colour = ({ '+': 'green', '-': 'red', '@': 'cyan' } as const)[line[0]];
  return `${colour ? paint(colour, shown) : shown}\n`;
}

/** Yields the patch one file at a time, with paths relative to `folder`. A pipe gets the bytes unescaped. */
export function* patchOf(
  files: FileLists,
  changes: readonly PathChange[],
  folder: Path,
): Generator<string | Uint8Array> {
  for (const lines of patchSections(files, changesFrom(folder, changes)))
    yield isatty(1) ? lines.map(showLine).join('') : fromBinary(lines.map((line) => `${line}\n`).join(''));
}
