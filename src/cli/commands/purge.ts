import { decodeName, showName } from '../../encoding/text.js';
import type { VersionNumber } from '../../format/kinds.js';
import { overlap } from '../../format/losses.js';
import { refuseIfAppendOnly } from '../../operations/client/append-only.js';
import { changeVolume } from '../../operations/client/change.js';
import { type Reading, readVolume } from '../../operations/client/read.js';
import { oldIgnoredTrees } from '../../operations/merge-bases.js';
import { keptCopiesOf } from '../../operations/store-files.js';
import { readLinks } from '../../remote/link.js';
import { planPurge, type PurgePlan } from '../../upkeep/purge/plan.js';
import { UnableError, unlessDamaged, UsageError } from '../../util/errors.js';
import { inodesMovedTo } from '../../volume/departures.js';
import { isWithin, Tree, type Path } from '../../volume/tree.js';
import { defineCommand, DRY_RUN, flag, wordList } from '../command.js';
import { confirm } from '../input/confirm.js';
import { findPathsInOneVolume, findTarget, type Target, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { pathIn } from '../input/words.js';
import { relativePath } from '../output/changes.js';
import { type Lines, linesOf, notify, paint, report } from '../output/print.js';
import { showCount, showRanges, showSize } from '../output/units.js';
import { canAsk, FORCE, reportUnerased, showCollected } from '../removal.js';
import { searching } from '../search.js';

const SHOWN_PATHS = 20;

function capped<Item>(items: readonly Item[], show: (item: Item) => string): Lines {
  const more = items.length - SHOWN_PATHS;
  return [items.slice(0, SHOWN_PATHS).map(show), more > 0 && `  and ${more} more; --json lists them`];
}

function planLines({ paths, copies }: PurgePlan, here: Path, newest: VersionNumber): string[] {
  const show = (path: Path) => showName(relativePath(path, here));
  const pathLine = ({ path, isFolder, reason, versions, isLive }: PurgePlan['paths'][number]) => {
    const numbers = showRanges(overlap(versions, [0, newest]), 4);
    const notes = [
      `version${/\D/.test(numbers) ? 's' : ''} ${numbers}`,
      ...(reason === 'named' || reason === 'ignored' ? [] : [`an ${reason}`]),
      ...(isLive ? [paint('red', 'and from the drive')] : []),
    ];
    return `  ${show(path)}${isFolder ? '/' : ''}: ${notes.join(', ')}`;
  };
  // What is deleted from the drive must never be among the paths that are not shown.
  const liveFirst = paths.toSorted((a, b) => Number(b.isLive) - Number(a.isLive));
  return linesOf([
    capped(liveFirst, pathLine),
    copies.length > 0 && 'These paths stay, and have held the same content:',
    capped(copies, (path) => `  ${show(path)}`),
  ]);
}

function planJson({ paths, copies, bytes }: PurgePlan, newest: VersionNumber) {
  return {
    paths: paths.map(({ path, reason, versions, isLive }) => ({
      path: decodeName(path),
      reason,
      ranges: overlap(versions, [0, newest]),
      live: isLive,
    })),
    sameContent: copies.map(decodeName),
    bytes,
  };
}

/** Plans the purge, and throws if it cannot be done. */
async function prepare(
  reading: Reading,
  targets: readonly Target[],
  options: { ignored?: boolean; force?: boolean; url?: string },
) {
  const { volume } = reading;
  if (volume.kind.isFedByPushes)
    throw new UnableError(
      'this is a Git volume, whose commit ids cover their files; rewrite the history with Git, and push it to a new volume',
    );
  const paths = targets.map((target) => pathIn(volume, target));
  if (paths.includes(''))
    throw new UsageError('that is the whole volume; name the paths in it, or use flexfs prune');
  const plan = searching(({ onProgress }) =>
    planPurge(volume, { paths, ignored: options.ignored ?? false }, { onProgress }),
  );
  const oldTrees = (unlessDamaged(() => oldIgnoredTrees(volume)) ?? []).map(
    (root) => new Tree(volume.nodes, volume.names, root),
  );
  const isPlanned = (path: Path) =>
    plan.paths.some((each) => isWithin(path, each.path)) ||
    (plan.paths.length > 0 &&
      (volume.drive.ignored?.resolve(path) ?? !inodesMovedTo(volume, [path]).next().done)) ||
    oldTrees.some((tree) => unlessDamaged(() => tree.resolve(path)));
  const missing = paths.find((path) => !isPlanned(path));
  if (missing !== undefined)
    throw new UnableError(`no version holds ${decodeName(missing)}; flexfs find lists the paths`);
  if (!options.force)
    await refuseIfAppendOnly(terminal, reading, { url: options.url, first: plan.first, doing: 'this purge' });
  const remotes = Object.keys(readLinks(volume.path, volume.head)?.shared ?? {});
  return {
    plan,
    dropsOld: oldTrees.length > 0,
    newest: volume.head.nextVersion - 1,
    remotes,
    others: keptCopiesOf(volume.path),
  };
}

export const command = defineCommand({
  usage: 'purge [paths..]',
  summary: 'Remove files or folders from every version, for good',
  examples: [
    ['purge secrets.env --dry-run', 'Show what removing this file from history would take with it'],
    ['purge --ignored', 'Remove the history of all that .flexfsignore now matches'],
  ],
  options: (cli) =>
    cli
      .positional('paths', wordList('The files or folders to remove, which may have been deleted'))
      .option('ignored', flag('Remove all that is now ignored. The ignored files in the drive stay'))
      .option('dry-run', DRY_RUN)
      .option('yes', { ...flag('Do not ask'), alias: 'y' })
      .option('force', FORCE),
  async run(options) {
    const { paths = [], dryRun = false, yes } = options;
    if (paths.length === 0 && !options.ignored)
      throw new UsageError('say what to remove: paths, or --ignored');
    const targets = findPathsInOneVolume(paths, options.C);
    const target = targets.at(0) ?? findTarget(options.C);
    const { plan, dropsOld, newest, remotes, others } = await readVolume(
      terminal,
      target,
      (reading) => prepare(reading, targets, { ...options, url: target.url }),
      { deletes: true },
    );
    const lines = planLines(plan, workingFolder(target, options.C), newest);
    if (dropsOld)
      lines.push('With that go all earlier states of ignored files, which are kept for undo and for merges');
    const what = `from ${showCount(plan.versions, 'version')}, with about ${showSize(plan.bytes)} of content:`;
    const json = { dryRun, versions: plan.versions, ...planJson(plan, newest) };
    if (plan.paths.length === 0 && !dropsOld)
      return report(options, json, 'No version holds anything that is now ignored');
    if (dryRun) return report(options, json, `Would remove ${what}`, lines);
    const asks = !yes && canAsk();
    if (!yes && !asks)
      throw new UsageError(
        `purge would remove these paths from ${showCount(plan.versions, 'version')} for good; --dry-run shows what, and --yes does it`,
      );
    if (asks) {
      process.stderr.write([`This will remove ${what}`, ...lines, ''].join('\n'));
      await confirm('They cannot be brought back. Go on?');
    }
    const result = await changeVolume(terminal, target, { name: 'purge', ...plan.request });
    report(options, { ...json, ...result }, asks ? [] : [`Removed ${what}`, ...lines], showCollected(result));
    reportUnerased(result);
    for (const url of target.url ? [] : remotes) notify(`${url} keeps these paths until the next push`);
    for (const path of others) notify(`${path} is an earlier copy of the store, and may still hold them`);
  },
});
