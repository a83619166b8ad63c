import { isatty } from 'node:tty';
import { fromBinary, type Binary } from '../../encoding/bytes.js';
import { decodeName, encodeName, printable } from '../../encoding/text.js';
import { UnableError, UsageError } from '../../errors.js';
import { isDirectory, type Inode } from '../../format/inode.js';
import { LATEST, isVersionNumber, namedVersion, selectVersion } from '../../volume/history/select.js';
import { diffTrees, type PathChange } from '../../volume/history/tree-diff.js';
import type { Volume } from '../../volume/volume.js';
import { VERSION_HELP, defineCommand, flag, neededWord, word } from '../command.js';
import { findPath, findTarget } from '../input/target.js';
import { changeJson, showKind, showPath } from '../output/changes.js';
import { diffFile, patchSections, type FileDiff } from '../output/patch.js';
import { paint, print, printJsonArray, write } from '../output/print.js';
import { showByteRanges, showCount } from '../output/units.js';
import { readVolume } from '../read.js';

/** The second of two words is a version if it can be one. `./5` names a file. */
async function isVersion(text: string, chosen: string | undefined): Promise<boolean> {
  if (text === LATEST || isVersionNumber(text) || text.startsWith('@')) return true;
  if (/^\.{0,2}\//.test(text)) return false;
  try {
    return await readVolume(
      findTarget(chosen),
      ({ volume }) => namedVersion(volume, encodeName(text)) !== undefined,
    );
  } catch (error) {
    if (error instanceof UsageError) return false;
    throw error;
  }
}

function countsOf({ hunks, ranges }: FileDiff) {
  const count = (sign: string) => hunks.filter((line) => line.startsWith(sign)).length;
  return ranges ? { ranges } : { insertions: count('+'), deletions: count('-') };
}

function* asJson(volume: Volume, changes: readonly PathChange[], stat: boolean): Generator<unknown> {
  for (const change of changes)
    yield { ...changeJson(change), ...(stat ? countsOf(diffFile(volume.files, change)) : {}) };
}

function printStat(volume: Volume, changes: readonly PathChange[]): void {
  const files = changes.filter(({ older, newer }) =>
    [older, newer].some((inode) => inode && !isDirectory(inode)),
  );
  const width = files.reduce((widest, change) => Math.max(widest, Math.min(60, showPath(change).length)), 0);
  const total = { insertions: 0, deletions: 0 };
  for (const change of files) {
    const { ranges, insertions = 0, deletions = 0 } = countsOf(diffFile(volume.files, change));
    total.insertions += insertions;
    total.deletions += deletions;
    const what = ranges
      ? `binary, ${showByteRanges(ranges)}`
      : `${paint('green', `+${insertions}`)} ${paint('red', `-${deletions}`)}`;
    print(`${showKind(change.kind, 10)}  ${showPath(change).padEnd(width)}  ${what}`);
  }
  print(
    `${showCount(files.length, 'file')} changed, ${showCount(total.insertions, 'insertion')}, ${showCount(total.deletions, 'deletion')}`,
  );
}

/** A pipe gets the bytes as they are. A terminal must not obey what a file holds. */
function printPatch(lines: readonly Binary[]): void {
  if (!isatty(1)) return write(fromBinary(lines.map((line) => `${line}\n`).join('')));
  for (const line of lines) {
    const shown = decodeName(line).split('\t').map(printable).join('\t');
    const colour = ({ '+': 'green', '-': 'red', '@': 'cyan' } as const)[line[0]];
    print(colour ? paint(colour, shown) : shown);
  }
}

export const command = defineCommand({
  usage: 'diff <older> [newer] [path]',
  summary: 'Show what changed between two versions',
  examples: [
    ['diff 41', 'The paths that have changed since version 41'],
    ['diff 41 42 src --patch', 'A patch for git apply or patch -p1'],
  ],
  options: (cli) =>
    cli
      .positional('older', neededWord(VERSION_HELP))
      .positional('newer', word('Another version [default: latest]'))
      .positional('path', word('Compare only this file or folder'))
      .option('stat', flag('Count the changed lines, and give byte ranges for binary files'))
      .option('patch', { ...flag('Show the changed lines as a patch'), alias: 'p' })
      .conflicts('stat', 'patch'),
  async run(options) {
    if (options.patch && options.json) throw new UsageError('a patch is not JSON; use --stat with --json');
    let { newer = LATEST, path } = options;
    if (path === undefined && !(await isVersion(newer, options.C))) [newer, path] = [LATEST, newer];
    const target = path === undefined ? { ...findTarget(options.C), path: '' } : findPath(path, options.C);
    await readVolume(target, ({ volume }) => {
      const [a, b] = [options.older, newer].map((text) =>
        volume.versions.treeOf(selectVersion(volume, encodeName(text))),
      );
      if (![a, b].some((tree): Inode | undefined => tree.resolve(target.path))) {
        throw new UnableError(`neither version has ${decodeName(target.path)}, and no tag has that name`);
      }
      const { changes } = diffTrees(
        { older: a, newer: b },
        { under: target.path, expand: options.patch || options.stat, isGit: volume.isGit },
      );
      if (options.json) printJsonArray(asJson(volume, changes, options.stat ?? false));
      else if (options.stat) printStat(volume, changes);
      else if (options.patch) for (const lines of patchSections(volume.files, changes)) printPatch(lines);
      else for (const change of changes) print(`${showKind(change.kind, 10)}  ${showPath(change)}`);
    });
  },
});
