#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import yargs from 'yargs';
import { decodeName } from '../encoding/text.js';
import { UsageError } from '../util/errors.js';
import { packageFile } from '../util/package-files.js';
import { ALIASES, commandMeantBy, COMMANDS, GROUPS } from './command-list.js';
import type { Command } from './command.js';
import { withGlobalOptions } from './global-options.js';
import { expandHome } from './input/files.js';
import { isFromMount, mountCommandFor } from './input/mount-helper.js';
import { useSecretOptions } from './input/secrets.js';
import { fail, print } from './output/print.js';

/** The options that take a value, and may come before the program of `run`. */
const VALUED = [
  '--fork',
  '-C',
  '--passphrase-file',
  '--token-file',
  '--ca-file',
  '--timeout',
  '--limit-upload',
  '--limit-download',
];
/** The arguments that take a list of values. */
const LISTS = ['_', 'which', 'paths', 'words', 'push'];

/** The arguments and options that name a file of this machine or of a mount. */
const PATHS = /^(C|store|dir|dest|target|paths?|to|o|output|proof|challenge|tokens|tls.*|.*[fF]ile)$/;

/**
 * A prefix for the words after `--`, which yargs would otherwise keep from a command's positional arguments.
 */
const LITERAL = '\0';

/** The index of the first word from `start` on that is neither one of the common options nor its value. */
function firstPlainWord(words: readonly string[], start: number): number {
  return words.findIndex(
    (word, index) =>
      index >= start && (word === '--' || !word.startsWith('-')) && !VALUED.includes(words[index - 1]),
  );
}

/**
 * Node has already turned bytes that are not UTF-8 into U+FFFD, so such words are read again from the kernel.
 */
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
  // In `flexfs run PROGRAM ...`, the words after PROGRAM belong to it, even without a `--`.
  const name = firstPlainWord(words, 0);
  const program = words[name] === 'run' ? firstPlainWord(words, name + 1) : -1;
  if (program >= 0 && words[program] !== '--') words = words.toSpliced(program, 0, '--');
  const end = words.indexOf('--');
  return end < 0 ? words : [...words.slice(0, end), ...words.slice(end + 1).map((word) => LITERAL + word)];
}

/** Strips the LITERAL prefix, expands a ~ that was quoted, and refuses an option that was given twice. */
function tidy(options: Record<string, unknown>): void {
  for (const [name, value] of Object.entries(options)) {
    const plain = (each: unknown) =>
      typeof each !== 'string'
        ? each
        : PATHS.test(name)
          ? expandHome(each.replace(LITERAL, ''))
          : each.replace(LITERAL, '');
    if (Array.isArray(value) && !LISTS.includes(name)) {
      throw new UsageError(`${name.length > 1 ? '--' : '-'}${name} was given more than once`);
    }
    options[name] = Array.isArray(value) ? value.map(plain) : plain(value);
  }
}

function ownVersion(): string {
  return (JSON.parse(readFileSync(packageFile('package.json'), 'utf8')) as { version: string }).version;
}

/** Prints the commands in groups, which yargs cannot do. yargs then adds the options. */
function printOverview(commands: ReadonlyMap<string, Command>): void {
  print('flexfs: a drive that never forgets, and can prove it. flexfs COMMAND --help says more.');
  for (const [title, names] of Object.entries(GROUPS))
    print(
      '',
      `${title}:`,
      ...names.map((name) => `  flexfs ${name.padEnd(14)} ${commands.get(name)?.summary}`),
    );
  print('');
}

function refuseUnknown(word: string | undefined): void {
  if (word === undefined || [...COMMANDS, ...ALIASES.keys(), 'completion', 'help'].includes(word)) return;
  const meant = commandMeantBy(word);
  throw new UsageError(
    `${meant ? `did you mean ${meant}? T` : 't'}here is no command '${word.replace(LITERAL, '')}'; see flexfs --help`,
  );
}

/** yargs reports an unknown `--dry-run` as both dry-run and dryRun. */
function withoutTwins(message: string): string {
  const shorter = message.replace(/(\w+(?:-\w+)+), (\w+)/g, (both, typed: string, next: string) =>
    typed.replaceAll('-', '').toLowerCase() === next.toLowerCase() ? typed : both,
  );
  return shorter.replace(/^(Unknown argument)s(: [^,]+)$/, '$1$2');
}

async function main(): Promise<void> {
  const words = commandLine();
  // Load only the chosen command, for a faster start.
  const name = words[firstPlainWord(words, 0)] as string | undefined;
  const isCompleting = words.includes('--get-yargs-completions');
  const chosen = isCompleting ? undefined : COMMANDS.find((each) => each === (ALIASES.get(name) ?? name));
  const load = async (each: string) =>
    [each, ((await import(`./commands/${each}.js`)) as { command: Command }).command] as const;
  const commands = new Map(await Promise.all((chosen ? [chosen] : COMMANDS).map(load)));
  const isOverview =
    !isCompleting &&
    (name === 'help' || (name === undefined && words.some((word) => /^(-h|--help)$/.test(word))));
  if (isOverview) printOverview(commands);
  const cli = withGlobalOptions(yargs(words))
    .scriptName('flexfs')
    .usage('Usage: $0 <command>')
    .locale('en')
    .parserConfiguration({
      'parse-numbers': false,
      'parse-positional-numbers': false,
      'dot-notation': false,
      'boolean-negation': false,
    })
    .middleware(tidy, true)
    .middleware(useSecretOptions)
    .demandCommand(1, 'name a command')
    .completion('completion', 'Print the script that completes commands in bash or zsh')
    .strict()
    .version(ownVersion())
    .alias('help', 'h')
    .wrap(Math.min(110, process.stdout.columns || 100))
    .fail((message: string | null, error: Error | undefined) => {
      if (error && error.name !== 'YError') throw error;
      if (!chosen) refuseUnknown(name);
      const cause = withoutTwins(message ?? error?.message ?? '')
        .replace(/\s*\n\s*/g, ' ')
        .replaceAll(LITERAL, '');
      throw new UsageError(
        `${cause.replace(/^[A-Z]/, (c) => c.toLowerCase())}; see flexfs ${chosen ? `${chosen} ` : ''}--help`,
      );
    });
  for (const command of commands.values()) command.addTo(cli, !isOverview);
  await cli.parseAsync();
}

main().catch(fail);
