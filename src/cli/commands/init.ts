import { DEFAULT_BLOCK_SIZE } from '../../blocks/chunker.js';
import { printable } from '../../encoding/text.js';
import { createVolume } from '../../volume/create.js';
import { defineCommand, neededWord, text } from '../command.js';
import { notify, report } from '../output.js';
import { textPath } from '../target.js';
import { parseSize } from '../units.js';

export const command = defineCommand({
  usage: 'init <store>',
  summary: 'Create a volume',
  examples: [['init work.flexfs --block-size 4k', 'Smaller blocks, for small edits']],
  options: (cli) =>
    cli
      .positional('store', neededWord('The file to create'))
      .option('block-size', text('The average size of a block, from 2k to 256k [default: 16k]')),
  async run(options) {
    const store = textPath('store', options.store);
    const blockSize =
      options.blockSize === undefined ? DEFAULT_BLOCK_SIZE : parseSize('--block-size', options.blockSize);
    (await createVolume(store, blockSize)).forEach(notify);
    report(options, { store, blockSize }, printable(`Created ${store}`));
  },
});
