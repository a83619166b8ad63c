import type { ArgumentsCamelCase, Argv } from 'yargs';

export interface GlobalOptions {
  C: string | undefined;
  json: boolean;
}

export interface Command {
  readonly summary: string;
  /** Registers the command. With `isListed`, yargs names it in the overview and in completions. */
  addTo(cli: Argv<GlobalOptions>, isListed: boolean): void;
}

interface Definition<Options> {
  readonly usage: string;
  readonly aliases?: readonly string[];
  readonly summary: string;
  /** Command lines after `flexfs`, and what each does. */
  readonly examples: readonly (readonly [string, string])[];
  readonly options: (cli: Argv<GlobalOptions>) => Argv<Options>;
  readonly run: (options: ArgumentsCamelCase<Options>) => Promise<void> | void;
}

export function defineCommand<Options>(definition: Definition<Options>): Command {
  const { usage, aliases = [], summary, examples, options, run } = definition;
  const withExamples = (cli: Argv<GlobalOptions>) =>
    options(cli).example(examples.map(([line, effect]) => [`$0 ${line}`, effect] as [string, string]));
  const addTo = (cli: Argv<GlobalOptions>, isListed: boolean) =>
    void cli.command({
      command: [usage, ...aliases],
      describe: isListed && summary,
      builder: withExamples,
      handler: async (given) => run(given),
    });
  return { summary, addTo };
}

/**
 * An option with a value. The value stays text until the command checks it, so `--limit x` is an error and
 * not NaN.
 */
export function text(describe: string) {
  return { type: 'string', requiresArg: true, describe } as const;
}

/** An option with a value that may be given several times. */
export function texts(describe: string) {
  return { ...text(describe), array: true, nargs: 1 } as const;
}

export function flag(describe: string) {
  return { type: 'boolean', describe } as const;
}

export function word(describe: string) {
  return { type: 'string', describe } as const;
}

export function neededWord(describe: string) {
  return { type: 'string', demandOption: true, describe } as const;
}

export function wordList(describe: string) {
  return { type: 'string', array: true, describe } as const;
}

export const TARGET = word('A mounted folder, a store file or a URL [default: the mount that you are in]');
export const URL_WORD = word("The remote: a URL, or a replica's path [default: the one used last]");
export const VERSION_HELP = 'A version number, latest, latest~2, a tag, or a time such as "10 minutes ago"';
export const DRY_RUN = { ...flag('Show what would change, and change nothing'), alias: 'n' } as const;
