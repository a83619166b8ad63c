import { decodeName, encodeName, showName } from '../../encoding/text.js';
import { findPaths, globMatcher } from '../../history/search/find.js';
import { readVolume } from '../../operations/client/read.js';
import { defineCommand, neededWord } from '../command.js';
import { terminal } from '../input/terminal.js';
import { relativePath } from '../output/changes.js';
import { notify, paint } from '../output/print.js';
import { printAll, searchTarget, searching, showSpan } from '../search.js';

export const command = defineCommand({
  usage: 'find <glob>',
  summary: 'Find files and folders by name in every version, deleted ones too',
  examples: [
    ["find '*.odt'", 'List every document that has ever been under this folder'],
    ["find 'src/**/test_*'", 'Match paths from this folder'],
  ],
  options: (cli) => cli.positional('glob', neededWord('A name or a path, with *, ? and ** as in .gitignore')),
  async run(options) {
    const target = searchTarget(options);
    const matches = globMatcher(encodeName(options.glob), target.path);
    const found = await readVolume(terminal, target, ({ volume }) =>
      searching((how) => findPaths(volume, matches, how)),
    );
    const width = found.reduce((most, item) => Math.max(most, showSpan(item).length), 0);
    printAll(options.json, found, {
      json: ({ path, first, last, isDeleted }) => ({
        path: decodeName(path),
        first,
        last,
        deleted: isDeleted,
      }),
      line: (item) =>
        `${paint('dim', showSpan(item).padEnd(width))}  ${showName(relativePath(item.path, target.path))}${item.isFolder ? '/' : ''}${item.isDeleted ? paint('red', '  (deleted)') : ''}`,
    });
    if (found.length === 0 && !options.json) notify(`no version has a path that matches '${options.glob}'`);
  },
});
