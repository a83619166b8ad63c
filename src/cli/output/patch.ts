/** Formats changes as a Git patch, which `patch -p1` accepts too. Text is handled as bytes throughout. */
import { isatty } from 'node:tty';
import type { FileLists } from '../../blocks/file-lists.js';
import { fromBinary, type Binary } from '../../encoding/bytes.js';
import { decodeName, printable } from '../../encoding/text.js';
import { isFile, type Inode } from '../../format/inode.js';
import { sameContent } from '../../format/same-inodes.js';
import { diffFile, isPatchable } from '../../history/file-diff.js';
import { type PathChange } from '../../history/tree-diff.js';
import type { Path } from '../../volume/tree.js';
import { changesFrom } from './changes.js';
import { paint } from './print.js';
import { showByteRanges } from './units.js';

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
