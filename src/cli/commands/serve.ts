import { randomBytes } from 'node:crypto';
import { statSync, watchFile } from 'node:fs';
import { printable } from '../../encoding/text.js';
import { checkToken } from '../../remote/urls.js';
import { Server } from '../../server/server.js';
import { parseGrants, type Grant } from '../../server/tokens.js';
import { UnableError, UsageError, messageOf } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { defineCommand, flag, neededWord, text } from '../command.js';
import { isRegularFile, readText } from '../input/files.js';
import { parseAddress, whenStopped } from '../input/listening.js';
import { timeoutMs, tokenFrom } from '../input/secrets.js';
import { textPath } from '../input/target.js';
import { notify, print, toJson } from '../output/print.js';

const LISTEN = '127.0.0.1:7343';
const WATCH_MS = 2000;

function givenGrants(read: (file: string) => string, file?: string, tokenFile?: string): Grant[] {
  const token = tokenFrom(tokenFile, read);
  const others = (['read', 'audit'] as const).flatMap((role) => {
    const name = `FLEXFS_${role.toUpperCase()}_TOKEN`;
    return process.env[name] ? [{ role, token: checkToken(process.env[name], name) }] : [];
  });
  return [
    ...(token ? [{ role: 'write', token } as const] : []),
    ...others,
    ...(file === undefined ? [] : parseGrants(read(file), file)),
  ];
}

/** Calls `renew` on SIGHUP, and when one of the files changes. */
function renewOnChange(files: readonly string[], renew: () => void): void {
  process.on('SIGHUP', renew);
  for (const file of files) watchFile(file, { interval: WATCH_MS, persistent: false }, renew);
}

export const command = defineCommand({
  usage: 'serve <dir>',
  summary: 'Run a server for clients to push to. It holds no key, and need not be trusted',
  examples: [
    ['serve /srv/flexfs', 'Serve on loopback, and print a new access token'],
    [
      'serve /srv/flexfs --listen 0.0.0.0:443 --tls-cert c.pem --tls-key k.pem',
      'Serve other machines over HTTPS',
    ],
  ],
  options: (cli) =>
    cli
      .positional('dir', neededWord('The directory in which the server keeps its store files'))
      .option('listen', text(`The HOST:PORT to listen on [default: ${LISTEN}]`))
      .option('tokens', text('A file of access tokens, one a line: write|read|audit TOKEN [VOLUME]'))
      .option('append-only', flag('Refuse every push that would remove or alter a version'))
      .option('tls-cert', text('Serve HTTPS with this certificate chain, in PEM'))
      .option('tls-key', text('The private key for --tls-cert, in PEM')),
  async run(options) {
    const { tlsCert, tlsKey, appendOnly = false } = options;
    const directory = canonicalPath(textPath('directory', options.dir));
    const { host, port } = parseAddress(options.listen ?? LISTEN, LISTEN);
    if ((tlsCert === undefined) !== (tlsKey === undefined))
      throw new UsageError('give both --tls-cert and --tls-key');
    if (statSync(directory, { throwIfNoEntry: false })?.isDirectory() === false) {
      throw new UnableError(`${directory} is not a directory; name one to keep the stores in`);
    }
    const texts = new Map<string, string>();
    // A pipe can be read only once, so it keeps its first text.
    const read = (file: string): string => {
      if (!texts.has(file) || isRegularFile(file)) texts.set(file, readText(file));
      return texts.get(file) as string;
    };
    const readSecrets = () => ({
      tls: tlsCert === undefined ? undefined : { cert: read(tlsCert), key: read(tlsKey as string) },
      grants: givenGrants(read, options.tokens, options.tokenFile as string | undefined),
    });
    const { tls, grants: given } = readSecrets();
    const token = given.length > 0 ? undefined : randomBytes(24).toString('hex');
    const grants = token ? [{ role: 'write', token } as const] : given;
    const log = (message: string) => notify(`${new Date().toISOString()} ${message}`);
    // A closed stderr must not crash the server.
    process.stderr.on('error', () => {});
    const server = await Server.start({
      directory,
      host,
      port,
      grants,
      appendOnly,
      tls,
      timeoutMs: timeoutMs(),
      log,
    });
    renewOnChange([...texts.keys()].filter(isRegularFile), () => {
      try {
        server.renew({ ...readSecrets(), ...(token && { grants }) });
        log('read the tokens and any certificate again');
      } catch (error) {
        log(`the old tokens and certificate stay in use: ${messageOf(error)}`);
      }
    });
    const stopped = whenStopped();
    const { url } = server;
    if (!/^https|\/\/(127\.|\[::1\])/.test(url))
      notify('without --tls-cert, tokens and data cross the network in the clear');
    if (options.json) print(toJson({ url, directory, appendOnly, token }));
    else
      print(
        printable(`Serving ${directory} on ${url}${appendOnly ? ', append-only' : ''}`),
        ...(token ? [`FLEXFS_TOKEN=${token}`] : []),
      );
    await stopped;
    await server.close();
  },
});
