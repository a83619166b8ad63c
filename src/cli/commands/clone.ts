import { printable } from '../../encoding/text.js';
import { canonicalPath } from '../../util/system.js';
import { cloneInto } from '../cloning.js';
import { defineCommand, neededWord } from '../command.js';
import { remoteUrl, textPath } from '../input/target.js';
import { report } from '../output/print.js';
import { showCount, showTraffic } from '../output/units.js';

export const command = defineCommand({
  usage: 'clone <url> <store>',
  summary: 'Copy a remote volume, with all its history, into a new store file',
  examples: [['clone https://host/work work.flexfs', 'Download the volume; run it again to resume']],
  options: (cli) =>
    cli
      .positional('url', neededWord("The remote: a URL, or a replica's path"))
      .positional('store', neededWord('The store file to create')),
  async run(options) {
    const url = remoteUrl(options.url);
    const store = canonicalPath(textPath('store', options.store));
    const cloned = await cloneInto(url, store);
    report(
      options,
      cloned,
      printable(`Cloned ${showCount(cloned.versions, 'version')} into ${store}: ${showTraffic(cloned)}`),
    );
  },
});
