import { DEFAULT_BLOCK_SIZE } from '../../blocks/chunker.js';
import { parseSize } from '../../encoding/quantities.js';
import { printable } from '../../encoding/text.js';
import { checkFreePath } from '../../operations/store-files.js';
import { canonicalUrl, isUrl } from '../../remote/urls.js';
import { checkBlockSize, createVolume } from '../../volume/opening/create.js';
import { defineCommand, flag, neededWord, text } from '../command.js';
import { accessTo, givenPassphrase, newPassphrase, unusedPassphrase } from '../input/secrets.js';
import { textPath } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify, report } from '../output/print.js';

export const command = defineCommand({
  usage: 'init <store>',
  summary: 'Create an empty volume, in a store file or at a URL',
  examples: [
    ['init work.flexfs --block-size 4k', 'Create a volume with small blocks, which suit small edits'],
    ['init work.flexfs --encrypt', 'Create an encrypted volume, asking for a passphrase'],
  ],
  options: (cli) =>
    cli
      .positional('store', neededWord('The store file to create, or a URL'))
      .option('block-size', text('The average size of a block, from 2k to 256k [default: 16k]'))
      .option(
        'encrypt',
        flag('Encrypt the volume with a passphrase. If you lose it, nothing can be recovered'),
      ),
  async run(options) {
    const store = isUrl(options.store) ? canonicalUrl(options.store) : textPath('store', options.store);
    const blockSize =
      options.blockSize === undefined ? DEFAULT_BLOCK_SIZE : parseSize('--block-size', options.blockSize);
    const { encrypt = false } = options;
    checkBlockSize(blockSize);
    if (!isUrl(store)) checkFreePath(store);
    const given = await givenPassphrase();
    if (given && !encrypt) throw unusedPassphrase();
    const passphrase = encrypt
      ? await newPassphrase(given, 'set FLEXFS_PASSPHRASE, or use --passphrase-file')
      : undefined;
    if (isUrl(store)) {
      const [{ withRemote }, { createRemoteVolume }] = await Promise.all([
        import('../../operations/client/remotes.js'),
        import('../../remote/cache/cache-file.js'),
      ]);
      await withRemote(terminal, await accessTo(store), (remote) =>
        createRemoteVolume(remote, { blockSize, passphrase, notify }),
      );
    } else {
      (await createVolume(store, blockSize, passphrase)).forEach(notify);
    }
    report(
      options,
      { store, blockSize, encrypted: encrypt },
      printable(`Created ${store}${encrypt ? ', encrypted' : ''}`),
    );
  },
});
