import type { UndoRequest } from '../../editing/undo.js';
import { decodeName, printable, showName } from '../../encoding/text.js';
import { type VersionFilter, namesAuthor, authorFilter } from '../../history/author-filter.js';
import { hasPrunedParts, narrowed, type Burst } from '../../history/bursts.js';
import { hasHistory } from '../../history/log.js';
import {
  hasIgnoredToUndo,
  newestToUndo,
  rangeToUndo,
  runToUndo,
  saveToUndo,
} from '../../history/undoable.js';
import { readVolume } from '../../operations/client/read.js';
import {
  describeConflict,
  describeLeft,
  ignoredNotice,
  performUndo,
  PRUNED_NOTICE,
  rehearseUndo,
  undoRequestFor,
} from '../../operations/client/undo.js';
import { UnableError, UsageError } from '../../util/errors.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { defineCommand, DRY_RUN, flag, text, word, wordList } from '../command.js';
import { AUTHOR_OPTIONS } from '../input/authors.js';
import { findPathsInOneVolume, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { checkRenumbered, parseRun, parseVersion, parseVersionRange, splitRange } from '../input/versions.js';
import { pathIn, versionsAndPath } from '../input/words.js';
import { changeJson, changeLines, relativePath } from '../output/changes.js';
import { notify, report } from '../output/print.js';

const SHOWN_CHANGES = 20;

interface Choice {
  readonly which: string | undefined;
  readonly run: string | undefined;
  readonly only: VersionFilter | undefined;
}

function choose(volume: Volume, { which, run, only }: Choice, paths: readonly Path[]): Burst | undefined {
  if (which === undefined && run === undefined) return newestToUndo(volume, paths, only);
  const [path] = paths;
  const named =
    which === undefined
      ? runToUndo(volume, parseRun(volume, run as string))
      : splitRange(volume, which)
        ? rangeToUndo(volume, ...parseVersionRange(volume, which, path))
        : saveToUndo(volume, parseVersion(volume, which, path).version);
  const burst = only ? narrowed(volume, named, only) : named;
  if (!burst)
    throw new UnableError(
      `nothing in ${describe(named)} is by that program, user or machine; flexfs log shows who made what`,
    );
  return burst;
}

/** Splits the words into the versions, if the first word names some, and the paths. */
async function sortWords(words: readonly string[], chosen: string | undefined) {
  const {
    versions: [which],
    target,
  } = await versionsAndPath(words.slice(0, 1), 1, chosen);
  const paths = which === undefined ? words : words.slice(1);
  return { which, targets: paths.length > 0 ? findPathsInOneVolume(paths, chosen) : [target] };
}

function describe({ run, first, last, spans }: Burst): string {
  if (run) return `the run of ${printable(decodeName(run.command))}`;
  return first.number === last.number
    ? `version ${first.number}`
    : `${spans.length > 1 ? 'some of ' : ''}versions ${first.number}..${last.number}`;
}

function requestFor(volume: Volume, burst: Burst, under: readonly Path[], force: boolean): UndoRequest {
  if (hasPrunedParts(volume, burst)) {
    if (burst.run && !force)
      throw new UnableError(`${PRUNED_NOTICE}, whoever made them; see that with --dry-run --force`);
    notify(PRUNED_NOTICE);
  }
  const request = undoRequestFor(volume, burst, under, force);
  const notice = ignoredNotice(volume, request);
  if (notice) notify(notice);
  return request;
}

export const command = defineCommand({
  usage: 'undo [versions] [paths..]',
  summary: 'Revert what a command or some versions changed, and keep all later work',
  examples: [
    ['undo', 'Revert the flexfs run that just ended, or else the last burst of saves'],
    ['undo 41', 'Revert the save that the log shows as version 41'],
    ['undo 41..57 src --dry-run', 'Show what undoing those versions would do to one folder'],
    ['undo 41..57 --user ada', "Revert one user's saves among those, and keep the others"],
  ],
  options: (cli) =>
    cli
      .positional('versions', word('The version to revert, or a range such as 41..57'))
      .positional('paths', wordList('Revert only the changes to these files or folders'))
      .option('run', text('Revert the whole flexfs run command that made this version'))
      .options(AUTHOR_OPTIONS)
      .option('unfold', flag('List each change inside .git folders too'))
      .option('force', flag('Where later changes conflict, overwrite them with the older state'))
      .option('dry-run', DRY_RUN),
  async run(options) {
    const { dryRun = false, force = false } = options;
    const words = [options.versions ?? [], options.paths ?? []].flat();
    const { which, targets } = await sortWords(words, options.C);
    const [target] = targets;
    const only = namesAuthor(options) ? authorFilter(options) : undefined;
    if (which !== undefined && options.run !== undefined)
      throw new UsageError('name either versions or --run');
    const plan = await readVolume(terminal, target, async ({ volume }) => {
      volume.kind.refuseEdits();
      const paths = targets.map((each) => pathIn(volume, each));
      const unknown = paths.find((path) => !hasHistory(volume, path) && !hasIgnoredToUndo(volume, path));
      if (unknown !== undefined)
        throw new UnableError(`no version holds ${decodeName(unknown)}, and no tag has that name`);
      await checkRenumbered(volume, which ?? options.run);
      const burst = choose(volume, { which, run: options.run, only }, paths);
      const request = burst
        ? requestFor(volume, burst, paths, force)
        : { ranges: [], under: paths, force, skipsSwapFiles: false };
      const rehearsal = dryRun || !burst ? await rehearseUndo(terminal, volume, request) : undefined;
      return { what: burst ? describe(burst) : 'the last run', request, rehearsal };
    });
    const { version, previous, conflicts, left, changes } =
      plan.rehearsal ?? (await performUndo(terminal, target, plan.request));
    const here = workingFolder(target, options.C);
    const isRefused = conflicts.length > 0 && !force;
    const changed = dryRun ? changes.length > 0 : version !== previous;
    const done = dryRun ? `Would undo ${plan.what}:` : `Undid ${plan.what}, as version ${version}:`;
    const noteOn = (label: string, path: Path, { reason }: { reason: string }) =>
      `  ${label.padEnd(10)}  ${showName(relativePath(path, here))}: ${reason}`;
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
        left: left.map(describeLeft),
      },
      isRefused ? `Cannot undo ${plan.what}:` : changed ? done : `Nothing is left to undo of ${plan.what}`,
      changeLines(changes, here, dryRun ? Infinity : SHOWN_CHANGES, options),
      conflicts.map((each) =>
        noteOn(isRefused ? 'conflict' : 'overridden', each.path, describeConflict(each)),
      ),
      left.map((each) => noteOn('left', each.path, describeLeft(each))),
    );
    if (isRefused)
      throw new UnableError(
        'later work is in the way, and nothing was changed; --force lets the older state win, and a path undoes only that part',
      );
  },
});
