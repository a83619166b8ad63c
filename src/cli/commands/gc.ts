import { changeVolume } from '../access.js';
import { TARGET, defineCommand } from '../command.js';
import { report } from '../output.js';
import { targetOf } from '../target.js';
import { showSize } from '../units.js';

export const command = defineCommand({
  usage: 'gc [target]',
  summary: 'Give the space of pruned versions back to the disk',
  examples: [['gc ~/work', 'The mount stays in use meanwhile']],
  options: (cli) => cli.positional('target', TARGET),
  async run(options) {
    const result = await changeVolume(targetOf(options), { name: 'gc' });
    report(
      options,
      result,
      `Freed ${showSize(result.freedBytes)}; the store is now ${showSize(result.storeBytes)}`,
    );
  },
});
