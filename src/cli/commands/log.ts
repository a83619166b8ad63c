import { parseCount } from '../../encoding/quantities.js';
import { decodeName, encodeName } from '../../encoding/text.js';
import type { Version } from '../../format/version.js';
import { burstOfRun } from '../../history/bursts.js';
import { changesAcross, makerOf, makerOfAll, notable } from '../../history/changes.js';
import { boundOf, during, hasHistory, logEntries, type LogEntry, type LogQuery } from '../../history/log.js';
import { parseMoment } from '../../history/moment.js';
import { isNotable, itemOf, itemOfVersion, timeline, type Item } from '../../history/timeline.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { isInRun } from '../../volume/authorship.js';
import type { Volume } from '../../volume/volume.js';
import { defineCommand, flag, text, word } from '../command.js';
import { findPath, findTarget, workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { parseRun } from '../input/versions.js';
import { pathIn } from '../input/words.js';
import { changeJson } from '../output/changes.js';
import { LogLines, describeCommit } from '../output/log-lines.js';
import { withPager } from '../output/pager.js';
import { patchOf } from '../output/patch.js';
import { printJsonArray } from '../output/print.js';

function* asJson(entries: Iterable<LogEntry>): Generator<unknown> {
  for (const entry of entries) {
    const { version, path } = entry;
    const { changes, complete } = entry.details();
    const run = version.runs?.[0];
    yield {
      version: version.number,
      time: new Date(version.time).toISOString(),
      cause: version.cause,
      parent: version.parent ?? null,
      from: version.source ?? null,
      program: decodeName(makerOfAll(version, entry.details())) || null,
      run: run ? { id: run.id, command: decodeName(run.command) } : null,
      addedBytes: version.addedBytes,
      ...(version.commit && describeCommit(version.commit)),
      path: decodeName(path),
      changes: changes.map((change) => ({
        ...changeJson(change),
        program: decodeName(makerOf(version, change)) || null,
      })),
      complete,
    };
  }
}

function* unfolded(volume: Volume, query: LogQuery): Generator<Item> {
  for (const entry of logEntries(volume, query))
    yield itemOfVersion(entry.version, entry.path, entry.details());
}

function* folded(volume: Volume, query: LogQuery, lines: LogLines): Generator<Item> {
  const { path, follow } = query;
  const items = timeline(volume, {
    path,
    follow,
    tip: volume.kind.lastListed(volume),
    beyond: follow ? Infinity : boundOf(volume, query),
  });
  let left = query.limit;
  for (const item of during(volume, query, items, ({ last }) => last)) {
    if (!isNotable(item) && lines.tagsIn(item).length === 0) continue;
    yield item;
    if (--left === 0) return;
  }
}

function runAsItem(volume: Volume, given: string, path: string): Item[] {
  const burst = burstOfRun(volume, parseRun(volume, given), volume.kind.lastListed(volume));
  return burst ? [{ ...itemOf(volume, burst, path), isFolded: true }] : [];
}

/** Returns all of an item's changes, for a patch. The item itself may hold only the first few. */
function allChangesOf(volume: Volume, item: Item, isFolded: boolean, deleted?: string) {
  if (item.isFile || (deleted && item.changes.complete)) return item.changes.changes;
  const all = changesAcross(volume, item.spans, item.path, { limit: Infinity, expand: true });
  return (isFolded ? notable(all) : all).changes.filter(({ kind }) => !deleted || kind === 'deleted');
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
    ['log --deleted --since yesterday', 'List what was deleted since yesterday'],
  ],
  options: (cli) =>
    cli
      .positional('path', word('A file or folder, which may have been deleted [default: the whole volume]'))
      .option('limit', { ...text('Show at most this many entries'), alias: 'n' })
      .option('since', text('Show only saves from this time on, such as yesterday or 2h'))
      .option('until', text('Show only saves up to this time'))
      .option('follow', flag("Follow the path's history across renames"))
      .option('deleted', flag('Show only deletions'))
      .option('run', text('Show only the flexfs run command that made this version'))
      .option('unfold', flag('List each version separately, including temporary files and timestamp changes'))
      .option('patch', { ...flag('Show the changed lines too'), alias: 'p' })
      .option('relative', flag('With --patch: show only the working directory, with paths relative to it'))
      .option('no-pager', flag('Do not send the output through a pager'))
      .option('branch', text('Show the history of this branch [default: the one in use]'))
      .conflicts('follow', 'deleted'),
  async run(options) {
    const { follow, unfold, patch, json } = options;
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
        const path = pathIn(volume, target) || folder;
        const deleted = options.deleted ? (json || unfold ? 'any' : 'notable') : undefined;
        const query = {
          path,
          limit,
          since,
          until,
          follow,
          deleted,
          only: filterOf(volume, options),
        } as const;
        if (json) return printJsonArray(asJson(logEntries(volume, query)));
        if (!hasHistory(volume, path))
          throw new UnableError(
            `no version holds ${decodeName(path)}; flexfs log --deleted lists what has gone`,
          );
        const lines = new LogLines(volume, here);
        const isFolded = !unfold && !deleted && volume.kind.hasBursts;
        const items = !isFolded
          ? unfolded(volume, query)
          : options.run === undefined
            ? folded(volume, query, lines)
            : runAsItem(volume, options.run, path);
        function* output(): Generator<string | Uint8Array> {
          for (const item of items) {
            yield `${lines.lineOf(item)}\n`;
            if (!patch) continue;
            yield* patchOf(volume.files, allChangesOf(volume, item, isFolded, deleted), folder);
            yield '\n';
          }
        }
        await show(output());
      }),
    );
  },
});
