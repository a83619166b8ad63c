import { encodeName, printable } from '../../encoding/text.js';
import { changeVolume } from '../../operations/client/change.js';
import { defineCommand, neededWord } from '../command.js';
import { findTarget } from '../input/target.js';
import { report } from '../output/print.js';
import { terminal } from '../terminal.js';

export const command = defineCommand({
  usage: 'switch <name>',
  summary: 'Show another branch in the mount, and in later mounts',
  examples: [['switch main', 'Open files are saved to the old branch first']],
  options: (cli) => cli.positional('name', neededWord('The branch')),
  async run(options) {
    const { name } = options;
    const { version } = await changeVolume(terminal, findTarget(options.C), {
      name: 'switch',
      label: encodeName(name),
    });
    report(options, { branch: name, version }, printable(`On branch ${name}, at version ${version}`));
  },
});
