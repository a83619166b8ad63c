import { encodeName, printable } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { defineCommand, neededWord } from '../command.js';
import { findTarget } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { report } from '../output/print.js';

export const command = defineCommand({
  usage: 'switch <name>',
  summary: 'Switch the mount, and later mounts, to another branch',
  examples: [['switch main', 'Save open files to the old branch, and switch to main']],
  options: (cli) => cli.positional('name', neededWord('The branch to switch to')),
  async run(options) {
    const { name } = options;
    const { version } = await changeVolume(terminal, findTarget(options.C), {
      name: 'switch',
      label: encodeName(name),
    });
    report(options, { branch: name, version }, printable(`On branch ${name}, at version ${version}`));
  },
});
