import { changeVolume } from '../change.js';
import { VERSION_HELP, defineCommand, neededWord } from '../command.js';
import { findTarget } from '../input/target.js';
import { report } from '../output/print.js';
import { versionNamed } from '../read.js';

export const command = defineCommand({
  usage: 'rollback <to>',
  summary: 'Put the whole tree back as it was, as a new version',
  examples: [['rollback 41', 'Every later version stays, so this can be undone']],
  options: (cli) => cli.positional('to', neededWord(VERSION_HELP)),
  async run(options) {
    const target = findTarget(options.C);
    const to = await versionNamed(target, options.to);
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
