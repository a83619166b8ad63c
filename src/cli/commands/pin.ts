import { report } from '../output/print.js';
import { decodeName, showName } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { UsageError } from '../../util/errors.js';
import { defineCommand, wordList, flag } from '../command.js';
import { findPathsInOneVolume, findTarget } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { showSize } from '../output/units.js';

export const command = defineCommand({
  usage: 'pin [paths..]',
  summary: 'On a mount of a URL, keep files in the cache, for work offline',
  examples: [
    ['pin thesis', 'Fetch all of this folder now, and keep it up to date'],
    ['pin --delete thesis', 'Let it leave the cache again'],
    ['pin', 'List what is pinned'],
  ],
  options: (cli) =>
    cli.positional('paths', wordList('Files or folders')).option('delete', flag('Unpin the paths')),
  async run(options) {
    const { paths: given = [], delete: deletes } = options;
    if (deletes && given.length === 0) throw new UsageError('name the paths to unpin');
    const targets = findPathsInOneVolume(given, options.C);
    const target = targets.at(0) ?? findTarget(options.C);
    const { pinned, bytes } = await changeVolume(terminal, target, {
      name: 'pin',
      paths: targets.map(({ path }) => path),
      deletes,
    });
    report(
      options,
      { pinned: pinned.map((path) => decodeName(path)), bytes },
      pinned.map((path) => showName(`/${path}`)),
      pinned.length > 0 ? `${showSize(bytes)} of pinned files are in the cache` : 'Nothing is pinned',
    );
  },
});
