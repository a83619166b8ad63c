#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import yargs from 'yargs';
import { decodeName } from '../encoding/text.js';
import { UsageError } from '../errors.js';
import { packageFile } from '../layout.js';
import { text, type Command } from './command.js';
import { isFromMount, mountCommandFor } from './input/mount-helper.js';
import { useSecretOptions } from './input/secrets.js';
import { fail } from './output/print.js';

/** In the order of the help. Each is a file in `commands`. */
// prettier-ignore
const COMMANDS = [
  'init', 'mount', 'unmount', 'status',
  'log', 'diff', 'cat', 'restore', 'rollback', 'tag', 'branch', 'switch',
  'prune', 'policy', 'gc',
  'audit', 'verify', 'trust', 'make-tags', 'challenge', 'prove', 'check',
  'serve', 'push', 'pull', 'clone', 'repair',
  'key', 'passphrase', 'doctor',
];

/** Marks the words after `--`, which yargs would otherwise keep from a command's positional arguments. */
const LITERAL = '\0';

/** Node has already turned bytes that are not UTF-8 into U+FFFD, so such words are read again from the kernel. */
function commandLine(): string[] {
  let words = process.argv.slice(2);
  if (words.some((word) => word.includes('\ufffd'))) {
    words = readFileSync('/proc/self/cmdline', 'latin1')
      .split('\0')
      .slice(-words.length - 1, -1)
      .map(decodeName);
  }
  if (isFromMount(words) && !COMMANDS.includes(words[0]) && !words[0].startsWith('-'))
    words = mountCommandFor(words);
  const end = words.indexOf('--');
  return end < 0 ? words : [...words.slice(0, end), ...words.slice(end + 1).map((word) => LITERAL + word)];
}

/** Drops the marks, and refuses an option that was given twice. */
function tidy(options: Record<string, unknown>): void {
  const plain = (value: unknown) => (typeof value === 'string' ? value.replace(LITERAL, '') : value);
  for (const [name, value] of Object.entries(options)) {
    if (Array.isArray(value) && name !== '_' && name !== 'which') {
      throw new UsageError(`${name.length > 1 ? '--' : '-'}${name} was given more than once`);
    }
    options[name] = Array.isArray(value) ? value.map(plain) : plain(value);
  }
}

function ownVersion(): string {
  return (JSON.parse(readFileSync(packageFile('package.json'), 'utf8')) as { version: string }).version;
}

async function main(): Promise<void> {
  const words = commandLine();
  // Loading one command and not all of them shortens the start.
  const chosen = COMMANDS.includes(words[0]) ? words[0] : undefined;
  const cli = yargs(words)
    .scriptName('flexfs')
    .usage('$0 <command>\n\nA drive that never forgets, and can prove it.')
    .locale('en')
    .parserConfiguration({
      'parse-numbers': false,
      'parse-positional-numbers': false,
      'dot-notation': false,
      'boolean-negation': false,
    })
    .option('C', { type: 'string', requiresArg: true, describe: 'The mount, store or URL to work on' })
    .option('json', { type: 'boolean', default: false, describe: 'Print the result as JSON' })
    .option(
      'passphrase-file',
      text('Read the passphrase from this file [default: FLEXFS_PASSPHRASE, or ask]'),
    )
    .option('token-file', text("Read a server's token from this file [default: FLEXFS_TOKEN, or ask]"))
    .option('ca-file', text('Trust the certificates in this file for HTTPS'))
    .option('timeout', text('How long the other side may stay silent [default: 10s]'))
    .group(['passphrase-file', 'token-file', 'ca-file', 'timeout'], 'Secrets and remotes:')
    .middleware(tidy, true)
    .middleware(useSecretOptions)
    .demandCommand(1, 'name a command')
    .completion('completion', 'Print the script that completes commands in bash or zsh')
    .recommendCommands()
    .strict()
    .version(ownVersion())
    .alias('help', 'h')
    .wrap(Math.min(110, process.stdout.columns || 100))
    .fail((message: string | null, error: Error | undefined) => {
      if (error && error.name !== 'YError') throw error;
      const cause = (message ?? error?.message ?? '').replace(/\s*\n\s*/g, ' ').replaceAll(LITERAL, '');
      throw new UsageError(
        `${cause.replace(/^[A-Z]/, (c) => c.toLowerCase())}; see flexfs ${chosen ? `${chosen} ` : ''}--help`,
      );
    });
  const modules = (chosen ? [chosen] : COMMANDS).map((name) => import(`./commands/${name}.js`));
  for (const { command } of (await Promise.all(modules)) as { command: Command }[]) command(cli);
  await cli.parseAsync();
}

main().catch(fail);
