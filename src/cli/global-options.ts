import type { Argv } from 'yargs';
import { text } from './command.js';

/** Adds the options that every command has. */
export function withGlobalOptions(cli: Argv) {
  return cli
    .option('C', text('The mounted folder, store file or URL to work on'))
    .option('json', { type: 'boolean', default: false, describe: 'Print the result as JSON' })
    .option(
      'passphrase-file',
      text('Read the passphrase from this file [default: FLEXFS_PASSPHRASE, or ask]'),
    )
    .option('token-file', text("Read a server's token from this file [default: FLEXFS_TOKEN, or ask]"))
    .option('ca-file', text('Trust the certificates in this file for HTTPS'))
    .option('timeout', text('How long the other end of a connection may stay silent [default: 10s]'))
    .option('limit-upload', text('Send at most this many bytes a second, such as 2M'))
    .option('limit-download', text('Receive at most this many bytes a second'))
    .group(
      ['passphrase-file', 'token-file', 'ca-file', 'timeout', 'limit-upload', 'limit-download'],
      'Secrets and remotes:',
    );
}
