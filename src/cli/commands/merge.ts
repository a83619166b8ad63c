import { decodeName, encodeName, printable, showName } from '../../encoding/text.js';
import {
  checkMergedPaths,
  describeMergeConflict,
  describeMergeLeft,
  performMerge,
  rehearseMerge,
} from '../../operations/client/forks.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError } from '../../util/errors.js';
import type { Path } from '../../volume/tree.js';
import { defineCommand, DRY_RUN, flag, neededWord, wordList } from '../command.js';
import { findPathsInOneVolume, findTarget, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { changeJson, changeLines, relativePath } from '../output/changes.js';
import { notify, report } from '../output/print.js';

const SHOWN_CHANGES = 20;

export const command = defineCommand({
  usage: 'merge <name> [paths..]',
  summary: "Bring a fork's or a branch's changes here, as one version that undo takes back",
  examples: [
    ['merge upgrade --dry-run', 'Show what merging this fork would change'],
    ['merge upgrade src package.json', 'Take only its changes to these paths'],
  ],
  options: (cli) =>
    cli
      .positional('name', neededWord('The fork or branch whose changes to take'))
      .positional('paths', wordList('Take only the changes to these files or folders'))
      .option('force', flag('Where both sides have changed something, let NAME win'))
      .option(
        'markers',
        flag("Write Git's conflict markers into text, and keep both copies of anything else"),
      )
      .option('unfold', flag('List each change inside .git folders too'))
      .option('dry-run', DRY_RUN)
      .conflicts('force', 'markers'),
  async run(options) {
    const { name, paths = [], dryRun = false } = options;
    const targets =
      paths.length > 0 ? findPathsInOneVolume(paths, options.C) : [{ ...findTarget(options.C), path: '' }];
    const [target] = targets;
    const onConflict = options.force ? 'force' : options.markers ? 'markers' : undefined;
    const request = { label: encodeName(name), under: targets.map(({ path }) => path), onConflict } as const;
    const rehearsal = await readVolume(terminal, target, ({ volume }) => {
      volume.kind.refuseEdits();
      checkMergedPaths(volume, request);
      return dryRun ? rehearseMerge(terminal, volume, request) : undefined;
    });
    const { version, previous, conflicts, left, changes } =
      rehearsal ?? (await performMerge(terminal, target, request));
    const here = workingFolder(target, options.C);
    const isRefused = conflicts.length > 0 && !onConflict;
    const changed = dryRun ? changes.length > 0 : version !== previous;
    const shown = showName(request.label);
    const done = dryRun ? `Would merge ${shown}:` : `Merged ${shown}, as version ${version}:`;
    const noteOn = (label: string, path: Path, { reason }: { reason: string }) =>
      `  ${label.padEnd(10)}  ${showName(relativePath(path, here))}: ${printable(reason)}`;
    report(
      options,
      {
        dryRun,
        version,
        previous,
        changed,
        changes: changes.map(changeJson),
        conflicts: conflicts.map(describeMergeConflict),
        left: left.map(describeMergeLeft),
      },
      isRefused ? `Cannot merge ${shown}:` : changed ? done : `Nothing is left to merge of ${shown}`,
      changeLines(changes, here, dryRun ? Infinity : SHOWN_CHANGES, options),
      conflicts.map((each) =>
        noteOn(options.force ? 'overridden' : 'conflict', each.path, describeMergeConflict(each)),
      ),
      !isRefused && left.map((each) => noteOn('left', each.path, describeMergeLeft(each))),
    );
    if (conflicts.some(({ unit }) => unit === 'ignored folder'))
      notify(
        "either side's ignored folder lacks the other's work, so install or build again after the merge",
      );
    if (isRefused)
      throw new UnableError(
        `nothing was changed; --markers keeps both sides, --force lets ${decodeName(request.label)} win, and paths merge only those parts`,
      );
  },
});
