import { lastingLocation } from '../../operations/client/forks.js';
import { UsageError } from '../../util/errors.js';
import { isLoopback } from '../../web/guard.js';
import { WebServer } from '../../web/server.js';
import { TARGET, defineCommand, text } from '../command.js';
import { parseAddress, whenStopped } from '../input/listening.js';
import { targetOf } from '../input/target.js';
import { terminal } from '../input/terminal.js';
import { notify, report } from '../output/print.js';

const LISTEN = '127.0.0.1:7344';

export const command = defineCommand({
  usage: 'web [target]',
  summary: 'Show the history as a page in your browser',
  examples: [
    ['web ~/work', 'Print the address of a page for this drive, and serve it until Ctrl-C'],
    ['web https://host/work', 'Show a remote, with no mount'],
  ],
  options: (cli) =>
    cli
      .positional('target', TARGET)
      .option(
        'listen',
        text(`The loopback HOST:PORT to listen on [default: ${LISTEN}, or else a free port]`),
      ),
  async run(options) {
    const { host, port } = parseAddress(options.listen ?? LISTEN, LISTEN);
    if (!isLoopback(host))
      throw new UsageError(
        `the page listens only on loopback, such as ${LISTEN}; from another machine, forward its port with ssh -L`,
      );
    const server = new WebServer(terminal, await lastingLocation(targetOf(options)));
    try {
      const url = `${await server.start(host, options.listen === undefined ? [port, 0] : [port])}/?token=${server.token}`;
      const stopped = whenStopped();
      report(options, { url }, url);
      if (!options.json)
        notify('open this address in your browser, and keep it to yourself; Ctrl-C ends the page');
      await stopped;
    } finally {
      server.close();
    }
  },
});
