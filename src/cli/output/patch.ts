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
import { binaryPatch } from './binary-patch.js';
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

/** One file's part of a patch. */
interface Section extends Pick<PathChange, 'older' | 'newer'> {
  readonly from: Path;
  readonly to: Path;
}

async function* linesOf(
  files: FileLists,
  { from, to, older, newer }: Section,
  hasBinaries: boolean,
): AsyncGenerator<Binary[], void, void> {
  const { ranges, hunks } = diffFile(files, { older, newer });
  const [a, b] = [older ? quote(`a/${from}`) : '/dev/null', newer ? quote(`b/${to}`) : '/dev/null'];
  const isBinary = ranges !== undefined && ranges.length > 0;
  // The line is a comment, since under a Git header git apply would refuse the whole patch.
  if (isBinary && !hasBinaries)
    return yield [`# Binary files ${a} and ${b} differ: ${showByteRanges(ranges)}`];
  const lines: Binary[] = [];
  if (!older) lines.push(`new file mode ${gitMode(newer as Inode)}`);
  else if (!newer)
    lines.push(
      `deleted file mode ${gitMode(older)}`,
      ...(hunks.length || isBinary ? [] : ['index e69de29..0000000']),
    );
  else if (gitMode(older) !== gitMode(newer))
    lines.push(`old mode ${gitMode(older)}`, `new mode ${gitMode(newer)}`);
  if (from !== to) lines.push(`rename from ${quote(from)}`, `rename to ${quote(to)}`);
  if (lines.length + hunks.length === 0 && !isBinary) return;
  yield [
    `diff --git ${quote(`a/${from}`)} ${quote(`b/${to}`)}`,
    ...lines,
    ...(hunks.length ? [`--- ${a}`, `+++ ${b}`] : []),
  ].concat(hunks);
  if (isBinary) yield* binaryPatch(files, older, newer);
}

/** Deletions come first, so that a folder can take the place of a file. */
function* sectionsOf(changes: readonly PathChange[]): Generator<Section> {
  const stays = ({ older, newer }: PathChange) => older && newer && isFile(older) && isFile(newer);
  const differs = ({ kind, older, newer }: PathChange) =>
    kind === 'renamed' || !older || !newer || !sameContent(older, newer);
  for (const change of changes) {
    const from = change.kind === 'renamed' ? (change.from as Binary) : change.path;
    if (!stays(change) && differs(change) && isPatchable(change.older))
      yield { from, to: from, older: change.older };
  }
  for (const change of changes) {
    const { kind, path, older, newer } = change;
    if (stays(change))
      yield { from: kind === 'renamed' ? (change.from as Binary) : path, to: path, older, newer };
    else if (differs(change) && isPatchable(newer)) yield { from: path, to: path, newer };
  }
}

/** Colours a line of a patch, and escapes control characters so that a file cannot control the terminal. */
function showLine(line: Binary): string {
  const shown = decodeName(line).split('\t').map(printable).join('\t');
  const colour = ({ '+': 'green', '-': 'red', '@': 'cyan' } as const)[line[0]];
  return `${colour ? paint(colour, shown) : shown}\n`;
}

/**
 * Yields the patch in parts, with paths relative to `folder`. A pipe gets the bytes unescaped. Without `hasBinaries`, a binary
 * file gets only a comment.
 */
export async function* patchOf(
  files: FileLists,
  changes: readonly PathChange[],
  folder: Path,
  { hasBinaries = false } = {},
): AsyncGenerator<string | Uint8Array> {
  for (const section of sectionsOf(changesFrom(folder, changes)))
    for await (const lines of linesOf(files, section, hasBinaries))
      yield isatty(1) ? lines.map(showLine).join('') : fromBinary(lines.map((line) => `${line}\n`).join(''));
}
