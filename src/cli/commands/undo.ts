import type { UndoRequest } from '../../editing/undo.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import type { Burst } from '../../history/bursts.js';
import { hasHistory } from '../../history/log.js';
import { hasPrunedParts, newestToUndo, rangeToUndo, runToUndo, saveToUndo } from '../../history/undoable.js';
import { readVolume } from '../../operations/client/read.js';
import {
  describeConflict,
  performUndo,
  PRUNED_NOTICE,
  REASONS,
  rehearseUndo,
  undoRequestFor,
} from '../../operations/client/undo.js';
import { UnableError, UsageError } from '../../util/errors.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { defineCommand, DRY_RUN, flag, text, word } from '../command.js';
import { workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseRun, parseVersion, parseVersionRange, splitRange } from '../input/versions.js';
import { pathIn, versionsAndPath } from '../input/words.js';
import { changeJson, changeLines, relativePath } from '../output/changes.js';
import { notify, report } from '../output/print.js';

const SHOWN_CHANGES = 20;

function choose(
  volume: Volume,
  which: string | undefined,
  run: string | undefined,
  path: Path,
): Burst | undefined {
  if (run !== undefined) return runToUndo(volume, parseRun(volume, run));
  if (which === undefined) return newestToUndo(volume, path);
  if (splitRange(volume, which)) return rangeToUndo(volume, ...parseVersionRange(volume, which, path));
  return saveToUndo(volume, parseVersion(volume, which, path).version);
}

function describe({ run, first, last }: Burst): string {
  if (run) return `the run of ${printable(decodeName(run.command))}`;
  return first.number === last.number
    ? `version ${first.number}`
    : `versions ${first.number}..${last.number}`;
}

function requestFor(volume: Volume, burst: Burst, under: Path, force: boolean): UndoRequest {
  if (hasPrunedParts(volume, burst)) {
    if (burst.run && !force)
      throw new UnableError(`${PRUNED_NOTICE}, whoever made them; see that with --dry-run --force`);
    notify(PRUNED_NOTICE);
  }
  return undoRequestFor(volume, burst, under, force);
}

export const command = defineCommand({
  usage: 'undo [versions] [path]',
  summary: 'Revert what a command or some versions changed, and keep all later work',
  examples: [
    ['undo', 'Revert the flexfs run that just ended, or else the last burst of saves'],
    ['undo 41', 'Revert the save that the log shows as version 41'],
    ['undo 41..57 src --dry-run', 'Show what undoing those versions would do to one folder'],
  ],
  options: (cli) =>
    cli
      .positional('versions', word('The version to revert, or a range such as 41..57'))
      .positional('path', word('Revert only the changes to this file or folder'))
      .option('run', text('Revert the whole flexfs run command that made this version'))
      .option('force', flag('Where later changes conflict, overwrite them with the older state'))
      .option('dry-run', DRY_RUN),
  async run(options) {
    const { dryRun = false, force = false } = options;
    const {
      versions: [which],
      target,
    } = await versionsAndPath([options.versions, options.path], 1, options.C);
    if (which !== undefined && options.run !== undefined)
      throw new UsageError('name either versions or --run');
    const plan = await readVolume(terminal, target, async ({ volume }) => {
      volume.kind.refuseEdits();
      const path = pathIn(volume, target);
      if (!hasHistory(volume, path))
        throw new UnableError(`no version holds ${decodeName(path)}, and no tag has that name`);
      const burst = choose(volume, which, options.run, path);
      const request = burst
        ? requestFor(volume, burst, path, force)
        : { ranges: [], under: path, force, skipsSwapFiles: false };
      const rehearsal = dryRun || !burst ? await rehearseUndo(terminal, volume, request) : undefined;
      return { what: burst ? describe(burst) : 'the last run', request, rehearsal };
    });
    const { version, previous, conflicts, changes } =
      plan.rehearsal ?? (await performUndo(terminal, target, plan.request));
    const here = workingFolder(target, options.C);
    const isRefused = conflicts.length > 0 && !force;
    const changed = dryRun ? changes.length > 0 : version !== previous;
    const done = dryRun ? `Would undo ${plan.what}:` : `Undid ${plan.what}, as version ${version}:`;
    report(
      options,
      {
        dryRun,
        version,
        previous,
        changed,
        undone: plan.request.ranges.toReversed(),
        changes: changes.map(changeJson),
        conflicts: conflicts.map(describeConflict),
      },
      isRefused ? `Cannot undo ${plan.what}:` : changed ? done : `Nothing is left to undo of ${plan.what}`,
      changeLines(changes, here, dryRun ? Infinity : SHOWN_CHANGES),
      conflicts.map(
        ({ path, clash }) =>
          `  ${isRefused ? 'conflict  ' : 'overridden'}  ${showName(relativePath(path, here))}: ${REASONS[clash]}`,
      ),
    );
    if (isRefused)
      throw new UnableError(
        'later work is in the way, and nothing was changed; --force lets the older state win, and a path undoes only that part',
      );
  },
});
