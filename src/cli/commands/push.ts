import { pushStore } from '../../operations/client/replicas.js';
import { URL_WORD, defineCommand, flag } from '../command.js';
import { pairOf } from '../input/remote-pair.js';
import { terminal } from '../input/terminal.js';
import { report } from '../output/print.js';
import { showCount, showSize, showTraffic } from '../output/units.js';

export const command = defineCommand({
  usage: 'push [url]',
  summary: 'Send new versions to a remote (a server, a bucket or another disk), creating the copy if need be',
  examples: [
    ['push https://host/work', 'Push the mount that you are in, and remember the URL'],
    ['push /media/usb/work.flexfs', 'Keep a replica on a second disk'],
    ['push --repair -C work.flexfs', 'Resend what the remote has lost or damaged'],
  ],
  options: (cli) =>
    cli
      .positional('url', URL_WORD)
      .option('repair', flag('Read all that the remote holds, and send again what is lost or damaged')),
  async run(options) {
    const { repair = false } = options;
    const pair = await pairOf(options.url, options.C);
    const { url } = pair.access;
    const result = await pushStore(terminal, pair, repair);
    report(
      options,
      { url, ...result },
      result.changed
        ? `Pushed ${result.versions > 0 ? showCount(result.versions, 'version') : 'the changes'} to ${url}: ${showTraffic(result)}`
        : `${url} is up to date, at version ${result.version}`,
      repair && `Mended ${showCount(result.healed, 'block or record', 'blocks and records')}`,
      result.freedBytes > 0 && `The remote has freed ${showSize(result.freedBytes)}`,
    );
  },
});
