import { parseCount } from '../../encoding/quantities.js';
import { decodeName, encodeName } from '../../encoding/text.js';
import type { Run, Version } from '../../format/version.js';
import { describeOrigin, authorFilter, namesAuthor } from '../../history/author-filter.js';
import { burstOfRun } from '../../history/bursts.js';
import { changesAcross, gitFolderOf, makerOf, makerOfAll, notable } from '../../history/changes.js';
import { boundOf, during, hasHistory, logEntries, type LogEntry, type LogQuery } from '../../history/log.js';
import { parseMoment } from '../../history/moment.js';
import { isNotable, itemOfVersion, partBy, runsIn, timeline, type Item } from '../../history/timeline.js';
import type { PathChange } from '../../history/tree-diff.js';
import { readVolume } from '../../operations/client/read.js';
import { reviewRun } from '../../operations/client/review.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { isInRun } from '../../volume/authorship.js';
import { noteNumbersSeen } from '../../volume/renumbered.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { defineCommand, flag, text, word } from '../command.js';
import { AUTHOR_OPTIONS } from '../input/authors.js';
import { findPath, findTarget, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseRun } from '../input/versions.js';
import { pathIn } from '../input/words.js';
import { changeJson, changeLine } from '../output/changes.js';
import { type Folding, foldGit } from '../output/git-folders.js';
import { LogLines, describeCommit } from '../output/log-lines.js';
import { withPager } from '../output/pager.js';
import { patchOf } from '../output/patch.js';
import { notify, printJsonArray } from '../output/print.js';
import { statOf, totalLine } from '../output/stat.js';

type Stat = (item: Item) => object;

function runJson(run: Run | undefined) {
  return run ? { id: run.id, command: decodeName(run.command) } : null;
}

function* runsAsJson(items: Iterable<Item>, stat?: Stat): Generator<unknown> {
  for (const item of items) {
    const { first, last, run, path, changes } = item;
    yield {
      version: last.number,
      first: first.number,
      time: new Date(last.time).toISOString(),
      ...describeOrigin(last),
      run: runJson(run),
      path: decodeName(path),
      changes: changes.changes.map(changeJson),
      complete: changes.complete,
      stat: stat?.(item),
    };
  }
}

function* asJson(entries: Iterable<LogEntry>, stat?: Stat): Generator<unknown> {
  for (const entry of entries) {
    const { version, path } = entry;
    const { changes, complete } = entry.details();
    yield {
      version: version.number,
      time: new Date(version.time).toISOString(),
      cause: version.cause,
      parent: version.parent ?? null,
      ...(version.sideOf !== undefined && { sideLine: true }),
      from: version.source ?? null,
      program: decodeName(makerOfAll(version, entry.details())) || null,
      ...describeOrigin(version),
      run: runJson(version.runs?.[0]),
      addedBytes: version.addedBytes,
      ...(version.commit && describeCommit(version.commit)),
      path: decodeName(path),
      changes: changes.map((change) => ({
        ...changeJson(change),
        program: decodeName(makerOf(version, change)) || null,
      })),
      complete,
      stat: stat?.(itemOfVersion(version, path, entry.details())),
    };
  }
}

function* unfolded(volume: Volume, query: LogQuery): Generator<Item> {
  for (const entry of logEntries(volume, query))
    yield itemOfVersion(entry.version, entry.path, entry.details());
}

/** The saves and bursts, or the runs alone. */
function groupsOf(volume: Volume, query: LogQuery, { runs }: { runs?: boolean }): Iterable<Item> {
  const { path, follow } = query;
  const beyond = follow ? Infinity : boundOf(volume, query);
  const items = (runs ? runsIn : timeline)(volume, {
    path,
    follow,
    tip: volume.kind.lastListed(volume),
    beyond,
  });
  return during(volume, query, items, ({ last }) => last);
}

/** The first `limit` items that `shown` gives for the groups. */
function* folded(
  groups: Iterable<Item>,
  limit: number,
  shown: (group: Item) => Item | undefined,
): Generator<Item> {
  for (const group of groups) {
    const item = shown(group);
    if (!item) continue;
    yield item;
    if (--limit === 0) return;
  }
}

/** A run, with all the changes that an undo would take back. */
async function runAsItem(volume: Volume, given: string, path: Path): Promise<Item[]> {
  const burst = burstOfRun(volume, parseRun(volume, given), volume.kind.lastListed(volume));
  if (!burst) return [];
  const { changes, notices } = await reviewRun(terminal, volume, burst, path);
  for (const notice of notices) notify(notice);
  return [{ ...burst, path, from: path, changes, isFolded: true }];
}

/** Returns all of an item's changes, for a patch or a count. The item itself may hold only the first few. */
function allChangesOf(volume: Volume, item: Item, isFolded: boolean, deleted?: string) {
  if (item.isFile || (deleted && item.changes.complete)) return item.changes.changes;
  const all = changesAcross(volume, item.spans, item.path, { limit: Infinity, expand: true, run: item.run });
  return (isFolded ? notable(all, item.run !== undefined) : all).changes.filter(
    ({ kind }) => !deleted || kind === 'deleted',
  );
}

/** A patch in which each `.git` folder is one comment. */
async function* patchToRead(
  { files }: Volume,
  changes: readonly PathChange[],
  folder: Path,
  folding: Folding,
) {
  const listed: PathChange[] = [];
  for (const change of foldGit(changes, folding)) {
    if ('count' in change) yield `# ${changeLine(change, folder)}\n`;
    else listed.push(change);
  }
  yield* patchOf(files, listed, folder);
  yield '\n';
}

function filterOf(volume: Volume, options: { branch?: string; run?: string }): LogQuery['only'] {
  const run = options.run === undefined ? undefined : parseRun(volume, options.run);
  if (run) return (version: Version) => isInRun(version, run);
  const reached = options.branch === undefined ? undefined : volume.kind.versionsOfBranch(volume);
  return reached && (({ number }) => reached.has(number));
}

export const command = defineCommand({
  usage: 'log [path]',
  summary: 'List the saves that changed a path, newest first',
  examples: [
    ['log notes.txt --limit 20', 'List the last 20 saves of one file'],
    ['log notes.txt -p', "List the file's saves with the lines that each changed"],
    ['log --runs --stat', 'List each flexfs run command, with how much it changed'],
    ['log --deleted --since yesterday', 'List what was deleted since yesterday'],
  ],
  options: (cli) =>
    cli
      .positional('path', word('A file or folder, which may have been deleted [default: the whole volume]'))
      .option('limit', { ...text('Show at most this many entries'), alias: 'n' })
      .option('since', text('Show only saves from this time on, such as yesterday or 2h'))
      .option('until', text('Show only saves up to this time'))
      .option('follow', flag("Follow the path's history across renames and merges"))
      .option('deleted', flag('Show only deletions'))
      .option('run', text('Show only the flexfs run command that made this version'))
      .option('runs', flag('Show only the flexfs run commands'))
      .options(AUTHOR_OPTIONS)
      .option(
        'unfold',
        flag('List each version separately, with temporary files, timestamps and all in .git'),
      )
      .option('stat', flag('Count the changed files and lines too'))
      .option('patch', { ...flag('Show the changed lines too'), alias: 'p' })
      .option('relative', flag('With --patch: show only the working directory, with paths relative to it'))
      .option('no-pager', flag('Do not send the output through a pager'))
      .option('branch', text('Show the history of this branch [default: the one in use]'))
      .conflicts('follow', 'deleted')
      .conflicts('runs', ['run', 'follow', 'deleted']),
  async run(options) {
    const { follow, unfold, patch, json, runs, stat } = options;
    const isByAuthor = authorFilter(options);
    if (patch && json) throw new UsageError('a patch is not JSON; leave out one of --patch and --json');
    const limit = options.limit === undefined ? Infinity : parseCount('--limit', options.limit);
    const since = options.since === undefined ? undefined : parseMoment(options.since).start;
    const until = options.until === undefined ? undefined : parseMoment(options.until).end;
    const target =
      options.path === undefined ? { ...findTarget(options.C), path: '' } : findPath(options.path, options.C);
    const here = workingFolder(target, options.C);
    const folder = options.relative ? here : '';
    await withPager(!options.noPager, (show) =>
      readVolume(terminal, target, async ({ volume }) => {
        // A remote would otherwise be asked for each of the scattered records that a long log reads.
        if (target.path !== '' || limit === Infinity) await volume.onDemand?.fetchRecent().catch(() => {});
        if (options.branch !== undefined) volume.useBranch(encodeName(options.branch));
        if (!json) await noteNumbersSeen(volume.path);
        const path = pathIn(volume, target) || folder;
        const deleted = options.deleted ? (json || unfold ? 'any' : 'notable') : undefined;
        const isChosen = filterOf(volume, options);
        const only = (version: Version) => isByAuthor(version) && (isChosen?.(version) ?? true);
        const query = { path, limit, since, until, follow, deleted, only } as const;
        const folding = { unfold: json || unfold || gitFolderOf(path) !== undefined };
        const isFolded = runs || (!json && !unfold && !deleted && volume.kind.hasBursts);
        const changesOf = (item: Item) => allChangesOf(volume, item, isFolded, deleted);
        const totalOf = stat
          ? (item: Item) => statOf(volume.files, changesOf(item), folding).total
          : undefined;
        if (json && !runs) return printJsonArray(asJson(logEntries(volume, query), totalOf));
        if (!json && options.run === undefined && !hasHistory(volume, path))
          throw new UnableError(
            `no version holds ${decodeName(path)}; flexfs log --deleted lists what has gone`,
          );
        const lines = new LogLines(volume, here, folding);
        const shown = (group: Item) => {
          const item = namesAuthor(options) ? partBy(volume, group, isByAuthor) : group;
          const isAskedFor = runs || options.run !== undefined;
          return item && (isAskedFor || isNotable(item) || lines.tagsIn(item).length > 0) ? item : undefined;
        };
        const items = isFolded
          ? folded(
              options.run === undefined
                ? groupsOf(volume, query, options)
                : await runAsItem(volume, options.run, path),
              limit,
              shown,
            )
          : unfolded(volume, query);
        if (json) return printJsonArray(runsAsJson(items, totalOf));
        async function* output(): AsyncGenerator<string | Uint8Array> {
          for (const item of items) {
            yield `${lines.lineOf(item)}\n`;
            // Only a review keeps out the lines that others changed in the same files during a run.
            const review =
              (stat || patch) &&
              item.run &&
              !namesAuthor(options) &&
              (await reviewRun(terminal, volume, item, path, {
                expand: true,
                atEnd: options.run === undefined,
              }));
            const changes = review ? review.changes.changes : stat || patch ? changesOf(item) : [];
            if (stat) yield `  ${totalLine(statOf(volume.files, changes, folding))}\n`;
            if (patch) yield* patchToRead(volume, changes, folder, folding);
          }
        }
        await show(output());
      }),
    );
  },
});
