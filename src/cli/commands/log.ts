import { UnableError } from '../../errors.js';
import { decodeName } from '../../encoding/text.js';
import { logEntries, type LogEntry } from '../../volume/log.js';
import { readVolume } from '../access.js';
import { defineCommand, text, word } from '../command.js';
import { changeJson } from '../changes.js';
import { logLine } from '../log-lines.js';
import { print, printJsonArray } from '../output.js';
import { findPath, findTarget } from '../target.js';
import { parseCount } from '../units.js';

function* asJson(entries: Iterable<LogEntry>): Generator<unknown> {
  for (const { version, path, changes, complete } of entries) {
    yield {
      version: version.number,
      time: new Date(version.time).toISOString(),
      cause: version.cause,
      parent: version.parent ?? null,
      from: version.source ?? null,
      program: version.program === '' ? null : decodeName(version.program),
      addedBytes: version.addedBytes,
      path: decodeName(path),
      changes: changes.map(changeJson),
      complete,
    };
  }
}

export const command = defineCommand({
  usage: 'log [path]',
  summary: 'List the versions that changed a path, newest first',
  examples: [['log notes.txt --limit 20', 'The last 20 saves of one file']],
  options: (cli) =>
    cli
      .positional('path', word('A file or folder, also a deleted one [default: the whole volume]'))
      .option('limit', { ...text('Show at most this many versions'), alias: 'n' }),
  async run(options) {
    const target =
      options.path === undefined ? { ...findTarget(options.C), path: '' } : findPath(options.path, options.C);
    const limit = options.limit === undefined ? Infinity : parseCount('--limit', options.limit);
    await readVolume(target, ({ volume }) => {
      const entries = logEntries(volume, { path: target.path, limit });
      if (options.json) return printJsonArray(asJson(entries));
      let count = 0;
      for (const entry of entries) {
        print(logLine(entry, String(volume.tip.number).length));
        count++;
      }
      if (count === 0) throw new UnableError(`no version holds ${decodeName(target.path)}`);
    });
  },
});
