import { decodeName, encodeName } from '../../encoding/text.js';
import { isDirectory } from '../../format/inode.js';
import { gitFolderOf, isEmpty } from '../../history/changes.js';
import { burstsIn, isFolderPath, itemOf, timeline } from '../../history/timeline.js';
import { diffTrees, type PathChange } from '../../history/tree-diff.js';
import { runToUndo } from '../../history/undoable.js';
import { changedSince } from '../../operations/client/forks.js';
import { readVolume } from '../../operations/client/read.js';
import { reviewRun } from '../../operations/client/review.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { LATEST } from '../../volume/labels.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { VERSION_HELP, defineCommand, flag, text, word } from '../command.js';
import { workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseRun, parseVersion, splitRange } from '../input/versions.js';
import { pathIn, versionsAndPath } from '../input/words.js';
import { changeJson, changeLine, changesFrom } from '../output/changes.js';
import { type Folding, foldGit } from '../output/git-folders.js';
import { patchOf } from '../output/patch.js';
import { notify, print, printJsonArray, write } from '../output/print.js';
import { countsOf, statOf, rowLines, totalLine } from '../output/stat.js';

function* asJson(volume: Volume, changes: readonly PathChange[], stat: boolean): Generator<unknown> {
  for (const change of changes)
    yield { ...changeJson(change), ...(stat ? countsOf(volume.files, change) : {}) };
}

function printStat(volume: Volume, changes: readonly PathChange[], here: Path, folding: Folding): void {
  const stat = statOf(volume.files, changes, folding);
  for (const line of rowLines(stat, here)) print(line);
  print(totalLine(stat));
}

/** The changes of a file's last save, or of the last burst of saves in a folder. */
function lastChangeOf(volume: Volume, path: Path, expand: boolean): readonly PathChange[] {
  const query = { path, tip: volume.tip, follow: true };
  for (const item of isFolderPath(volume, path, volume.tip)
    ? burstsIn(volume, query)
    : timeline(volume, query)) {
    if (isEmpty(item.changes)) continue;
    return (item.isFile ? item.changes : itemOf(volume, item, item.path, { limit: Infinity, expand }).changes)
      .changes;
  }
  if (path === '') return [];
  throw new UnableError(`no version holds ${decodeName(path)}, and no tag has that name`);
}

function changesBetween(
  volume: Volume,
  words: readonly string[],
  path: Path,
  expand: boolean,
): readonly PathChange[] {
  const range = splitRange(volume, words[0]);
  if (range && words.length > 1) throw new UsageError('name either a range or two versions');
  const [first, second = LATEST] = range ?? words;
  const states = [first, second].map((text) => parseVersion(volume, text, path));
  const [older, newer] = states.map(({ version }) => volume.versions.treeOf(version));
  const [before, after] = [older.resolve(states[0].path), newer.resolve(states[1].path)];
  if (!before && !after)
    throw new UnableError(`neither version has ${decodeName(path)}, and no tag has that name`);
  if (before && after && !isDirectory(after) && states[0].path !== states[1].path)
    return [{ kind: 'renamed', path: states[1].path, from: states[0].path, older: before, newer: after }];
  const { derivesFolderAttributes } = volume.kind;
  return diffTrees({ older, newer }, { under: states[1].path, expand, derivesFolderAttributes }).changes;
}

async function changesOfRun(
  volume: Volume,
  given: string,
  path: Path,
  expand: boolean,
): Promise<readonly PathChange[]> {
  const { changes, notices } = await reviewRun(
    terminal,
    volume,
    runToUndo(volume, parseRun(volume, given)),
    path,
    { expand },
  );
  for (const notice of notices) notify(notice);
  return changes.changes;
}

/** The two branches of `A...B`. A missing one is the branch in use. */
function branchesIn(word: string | undefined): string[] | undefined {
  return /^([^/]*?)\.\.\.([^/]*)$/s.exec(word ?? '')?.slice(1);
}

export const command = defineCommand({
  usage: 'diff [older] [newer] [path]',
  summary: 'Show what changed between two versions, or in the last save of a path',
  examples: [
    ['diff 41', 'List the paths changed since version 41'],
    ['diff main...upgrade --stat', 'Count what a fork has changed since it left main, or was last merged'],
    ['diff --run 41 --patch', 'Show exactly what flexfs undo --run 41 would take back'],
    ['diff notes.txt --patch', "Show the lines that the file's last save changed"],
    ['diff 41..42 --patch --relative', 'Print a patch of this folder, for git apply or patch -p1'],
  ],
  options: (cli) =>
    cli
      .positional(
        'older',
        word(`${VERSION_HELP}; a range such as 41..42; two branches such as main...upgrade; or a path`),
      )
      .positional('newer', word('The version to compare with [default: latest]'))
      .positional('path', word('Compare only this file or folder'))
      .option(
        'run',
        text('Show what an undo would take back of the flexfs run command that made this version'),
      )
      .option('stat', flag('Count the changed lines, and give byte ranges for binary files'))
      .option('patch', { ...flag('Show the changed lines as a patch'), alias: 'p' })
      .option('relative', flag('Compare only the working directory, and show paths relative to it'))
      .option('unfold', flag('List each change inside .git folders too'))
      .conflicts('stat', 'patch'),
  async run(options) {
    const { patch = false, stat = false, relative } = options;
    if (patch && options.json) throw new UsageError('a patch is not JSON; use --stat with --json');
    const branches = branchesIn(options.older);
    if (branches && (options.run !== undefined || options.path !== undefined))
      throw new UsageError('after two branches, name at most a path');
    const { versions, target } = await versionsAndPath(
      branches ? [options.newer] : [options.older, options.newer, options.path],
      branches ? 0 : 2,
      options.C,
    );
    if (options.run === undefined ? options.older === undefined : versions.length > 0)
      throw new UsageError('name either versions, a path or --run; see flexfs diff --help');
    const folder = relative ? workingFolder(target, options.C) : '';
    await readVolume(terminal, target, async ({ volume }) => {
      const path = pathIn(volume, target) || folder;
      const [into, from] = branches?.map((name) => (name ? encodeName(name) : volume.branch)) ?? [];
      const changes = branches
        ? changedSince(volume, from, into, { under: path, expand: patch || stat }).changes
        : options.run !== undefined
          ? await changesOfRun(volume, options.run, path, patch || stat)
          : versions.length > 0
            ? changesBetween(volume, versions, path, patch || stat)
            : lastChangeOf(volume, path, patch || stat);
      const folding = { unfold: options.unfold || gitFolderOf(path) !== undefined };
      if (options.json) printJsonArray(asJson(volume, changesFrom(folder, changes), stat));
      else if (stat) printStat(volume, changes, folder, folding);
      else if (!patch) for (const change of foldGit(changes, folding)) print(changeLine(change, folder));
      else
        for await (const part of patchOf(volume.files, changes, folder, { hasBinaries: true })) write(part);
    });
  },
});
