import { changeVolume } from '../change.js';
import { TARGET, defineCommand, flag } from '../command.js';
import { targetOf } from '../input/target.js';
import { report } from '../output/print.js';
import { showCount, showSize } from '../output/units.js';

export const command = defineCommand({
  usage: 'make-tags [target]',
  summary: 'Give new blocks the homomorphic tags that make proofs small',
  examples: [['make-tags ~/work', 'Audits then get one combined block for all tagged ones']],
  options: (cli) => cli.positional('target', TARGET).option('afresh', flag('Tag every block again')),
  async run(options) {
    const done = await changeVolume(targetOf(options), { name: 'makeTags', afresh: options.afresh ?? false });
    report(options, done, `Tagged ${showCount(done.blocks, 'block')}, ${showSize(done.bytes)}`);
  },
});
