import { encodeName } from '../../encoding/text.js';
import { selectVersion } from '../../volume/select.js';
import { changeVolume, readVolume } from '../access.js';
import { VERSION_HELP, defineCommand, neededWord } from '../command.js';
import { report } from '../output.js';
import { findTarget } from '../target.js';

export const command = defineCommand({
  usage: 'rollback <to>',
  summary: 'Put the whole tree back as it was, as a new version',
  examples: [['rollback 41', 'Every later version stays, so this can be undone']],
  options: (cli) => cli.positional('to', neededWord(VERSION_HELP)),
  async run(options) {
    const target = findTarget(options.C);
    const to = await readVolume(target, ({ volume }) => selectVersion(volume, encodeName(options.to)).number);
    const { previous, version } = await changeVolume(target, { name: 'rollback', to });
    report(
      options,
      { version, from: to, previous, changed: version !== previous },
      version === previous
        ? `The tree is already as in version ${to}`
        : `Rolled back to version ${to}, as version ${version}. To undo: flexfs rollback ${previous}`,
    );
  },
});
