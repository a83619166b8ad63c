import { decodeName, encodeName, printable, showName } from '../../encoding/text.js';
import type { VersionNumber } from '../../format/kinds.js';
import { hasHistory } from '../../history/log.js';
import { parseMoment } from '../../history/moment.js';
import { grep } from '../../history/search/grep.js';
import { LineMatcher } from '../../history/search/line-matcher.js';
import { isVersionNumber, namedVersion, versionAt } from '../../history/select.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError } from '../../util/errors.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { defineCommand, flag, neededWord, text, word } from '../command.js';
import { workingFolder } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { pathIn } from '../input/words.js';
import { relativePath } from '../output/changes.js';
import { notify, paint } from '../output/print.js';
import { printAll, reportDamage, searchTarget, searching, showSpan } from '../search.js';

/** A longer line is cut in the text output. JSON has it whole. */
const SHOWN_CHARACTERS = 1000;

function showLine(text: string): string {
  const shown = text.length > SHOWN_CHARACTERS ? `${text.slice(0, SHOWN_CHARACTERS)}…` : text;
  return shown.split('\t').map(printable).join('\t');
}

/** The version that was the tip at a time, or else the first. A version's name stands for itself. */
function firstVersion(volume: Volume, since: string): VersionNumber {
  if (since.length < 9 && isVersionNumber(since)) return Number(since);
  return namedVersion(volume, encodeName(since)) ?? versionAt(volume, parseMoment(since).start)?.number ?? 0;
}

export const command = defineCommand({
  usage: 'grep <pattern> [path]',
  summary: 'Find text in every version, in deleted files too',
  examples: [
    ["grep -i 'api.?key'", 'Find the lines that have ever matched under this folder'],
    ["grep -F 'Dear Ms. Roe' letters --since 'last week'", 'Find plain text in recent versions of a folder'],
  ],
  options: (cli) =>
    cli
      .positional('pattern', neededWord('An extended regular expression'))
      .positional('path', word('The file or folder to search [default: the folder that you are in]'))
      .option('ignore-case', { ...flag('Let upper and lower case match each other'), alias: 'i' })
      .option('fixed-strings', { ...flag('Take the pattern as plain text'), alias: 'F' })
      .option('files-with-matches', { ...flag('List each path once'), alias: 'l' })
      .option('since', text('Search only from this time or version on, such as yesterday or 2h')),
  async run(options) {
    const { since, filesWithMatches: listsPaths = false } = options;
    const matcher = new LineMatcher(options.pattern, {
      isFixed: options.fixedStrings,
      ignoresCase: options.ignoreCase,
    });
    const target = searchTarget(options);
    const here = workingFolder(target, options.C);
    const damaged = new Set<Path>();
    const hits = await readVolume(
      terminal,
      target,
      ({ volume }) => {
        const [under, from] = [pathIn(volume, target), since === undefined ? 0 : firstVersion(volume, since)];
        if (under !== '' && !hasHistory(volume, under))
          throw new UnableError(`no version holds ${decodeName(under)}; flexfs find lists the paths`);
        const onDamagedFile = (path: Path) => damaged.add(path);
        return searching((how) => grep(volume, matcher, { ...how, from, under, listsPaths, onDamagedFile }));
      },
      { workload: 'reading' },
    );
    printAll(options.json, hits, {
      json: ({ path, first, last, line, text }) => ({ path: decodeName(path), first, last, line, text }),
      line: (hit) => {
        const path = showName(relativePath(hit.path, here));
        return listsPaths
          ? path
          : `${paint('cyan', path)}:${paint('dim', showSpan(hit))}:${hit.line}:${showLine(hit.text)}`;
      },
    });
    const [first] = damaged;
    if (damaged.size > 0)
      reportDamage(`${decodeName(first)}${damaged.size > 1 ? ` and ${damaged.size - 1} more` : ''}`);
    else if (hits.length === 0 && !options.json) notify('no version has a line that matches');
  },
});
