import { decodeName, encodeName } from '../../encoding/text.js';
import { UnableError } from '../../errors.js';
import { reachedFrom } from '../../volume/git-names.js';
import { logEntries, type LogEntry } from '../../volume/history/log.js';
import { parseMoment } from '../../volume/history/moment.js';
import { defineCommand, flag, text, word } from '../command.js';
import { findPath, findTarget } from '../input/target.js';
import { parseCount } from '../input/values.js';
import { changeJson } from '../output/changes.js';
import { describeCommit, logLines } from '../output/log-lines.js';
import { print, printJsonArray } from '../output/print.js';
import { readVolume } from '../read.js';

function* asJson(entries: Iterable<LogEntry>): Generator<unknown> {
  for (const entry of entries) {
    const { version, path } = entry;
    const { changes, complete } = entry.details();
    yield {
      version: version.number,
      time: new Date(version.time).toISOString(),
      cause: version.cause,
      parent: version.parent ?? null,
      from: version.source ?? null,
      program: version.program === '' ? null : decodeName(version.program),
      addedBytes: version.addedBytes,
      ...(version.commit && describeCommit(version.commit)),
      path: decodeName(path),
      changes: changes.map(changeJson),
      complete,
    };
  }
}

export const command = defineCommand({
  usage: 'log [path]',
  summary: 'List the versions that changed a path, newest first',
  examples: [
    ['log notes.txt --limit 20', 'The last 20 saves of one file'],
    ['log --deleted --since yesterday', 'What has gone lately'],
  ],
  options: (cli) =>
    cli
      .positional('path', word('A file or folder, also a deleted one [default: the whole volume]'))
      .option('limit', { ...text('Show at most this many versions'), alias: 'n' })
      .option('since', text('Only versions from this time on'))
      .option('until', text('Only versions up to this time'))
      .option('follow', flag('Go on under the old name when the path was renamed'))
      .option('deleted', flag('Only deletions'))
      .option('unfold', flag('Give each version of a burst a line of its own'))
      .option('branch', text('The history of this branch [default: the one in use]'))
      .conflicts('follow', 'deleted'),
  async run(options) {
    const { follow, deleted } = options;
    const limit = options.limit === undefined ? Infinity : parseCount('--limit', options.limit);
    const since = options.since === undefined ? undefined : parseMoment(options.since).start;
    const until = options.until === undefined ? undefined : parseMoment(options.until).end;
    const target =
      options.path === undefined ? { ...findTarget(options.C), path: '' } : findPath(options.path, options.C);
    const { path } = target;
    await readVolume(target, ({ volume }) => {
      if (options.branch !== undefined) volume.branch = volume.branchNamed(encodeName(options.branch)).name;
      const only =
        volume.isGit && options.branch !== undefined ? reachedFrom(volume, [volume.tip.number]) : undefined;
      const entries = logEntries(volume, { path, limit, since, until, follow, deleted, only });
      if (options.json) return printJsonArray(asJson(entries));
      if (logEntries(volume, { path, limit: 1 }).next().done) {
        throw new UnableError(
          `no version holds ${decodeName(path)}; flexfs log --deleted lists what has gone`,
        );
      }
      for (const line of logLines(volume, entries, !options.unfold && !deleted)) print(line);
    });
  },
});
