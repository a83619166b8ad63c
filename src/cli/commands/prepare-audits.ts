import { changeVolume } from '../../operations/client/change.js';
import { TARGET, defineCommand, flag } from '../command.js';
import { targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { report } from '../output/print.js';
import { showCount, showSize } from '../output/units.js';

export const command = defineCommand({
  usage: 'prepare-audits [target]',
  summary: 'Compute block tags (keyed checksums) for new blocks, to make audit proofs much smaller',
  examples: [
    ['prepare-audits ~/work', 'Let later proofs carry one combined block instead of every sampled one'],
  ],
  options: (cli) =>
    cli.positional('target', TARGET).option('afresh', flag('Compute the block tag of every block again')),
  async run(options) {
    const done = await changeVolume(terminal, targetOf(options), {
      name: 'prepareAudits',
      afresh: options.afresh ?? false,
    });
    report(options, done, `Tagged ${showCount(done.blocks, 'block')}, ${showSize(done.bytes)}`);
  },
});
