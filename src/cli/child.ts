/**
 * Runs the command of `flexfs run` or `bisect`, passing its arguments, environment, signals and exit status
 * through unchanged.
 */
import { spawn } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { encodeName } from '../encoding/text.js';
import { signalConfined } from '../operations/client/confine.js';
import { codeOf } from '../util/errors.js';
import { notify } from './output/print.js';

const FORWARDED = ['SIGTERM', 'SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2'] as const;

/**
 * Node passes only UTF-8 to a child, so other bytes go as escapes, which this script turns back before it
 * starts the command.
 */
const UNESCAPE = 'for word; do shift; word=$(printf "%b_" "$word"); set -- "$@" "${word%_}"; done; exec "$@"';

export interface Ending {
  readonly code: number;
  readonly signal?: NodeJS.Signals;
}

/**
 * True if this process is in the terminal's foreground group. The terminal then sends Ctrl-C to the command
 * itself, and forwarding it would deliver it twice.
 */
function isInForeground(): boolean {
  const stat = readFileSync('/proc/self/stat', 'latin1');
  const [, , group, , , foregroundGroup] = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return group === foregroundGroup;
}

/** The environment that flexfs was started with, without what it has set for itself since. */
function startingEnvironment(): NodeJS.ProcessEnv {
  const names = readFileSync('/proc/self/environ', 'utf8')
    .split('\0')
    .map((entry) => entry.split('=', 1)[0]);
  return Object.fromEntries(names.filter(Boolean).map((name) => [name, process.env[name]]));
}

function spawnable(words: readonly string[]): readonly string[] {
  if (!words.some((word) => /\p{Cs}/u.test(word))) return words;
  const escape = (byte: string) => `\\0${byte.charCodeAt(0).toString(8).padStart(3, '0')}`;
  return ['sh', '-c', UNESCAPE, 'sh', ...words.map((word) => encodeName(word).replace(/[^\w]/g, escape))];
}

let forward: ((signal: NodeJS.Signals) => unknown) | undefined;

function onSignal(signal: NodeJS.Signals): void {
  if (!['SIGINT', 'SIGQUIT'].includes(signal) || !isInForeground()) forward?.(signal);
}

export function endingBy(signal: NodeJS.Signals): Ending {
  return { code: 128 + constants.signals[signal], signal };
}

/**
 * Runs the command and forwards signals to it. The handlers stay installed afterwards, so that the caller can
 * finish its work before `endAs`. `stdout` is the descriptor that gets the command's output.
 */
export function runChild(words: readonly string[], { isConfined = false, stdout = 1 } = {}): Promise<Ending> {
  const [program, ...rest] = spawnable(words);
  return new Promise((resolve) => {
    // The listeners come first, or a signal that follows the command's start at once would kill flexfs itself.
    if (!forward) for (const signal of FORWARDED) process.on(signal, onSignal);
    const child = spawn(program, rest, { stdio: [0, stdout, 2], env: startingEnvironment() });
    forward = (signal) => {
      if (!isConfined) child.kill(signal);
      else if (
        child.pid &&
        (child.exitCode ?? child.signalCode) === null &&
        !signalConfined(child.pid, signal)
      )
        child.kill('SIGTERM');
    };
    child.once('error', (error) => {
      const isMissing = codeOf(error) === 'ENOENT';
      notify(`cannot run ${words[0]}: ${isMissing ? 'there is no such command' : 'it is not executable'}`);
      resolve({ code: isMissing ? 127 : 126 });
    });
    child.once('exit', (code, signal) => resolve(signal ? endingBy(signal) : { code: code ?? 0 }));
  });
}

/**
 * Ends this process as the command ended. A shell's loop stops at Ctrl-C only if its child dies of the
 * signal.
 */
export function endAs({ code, signal }: Ending): void {
  process.exitCode = code;
  // The other signals would dump a core of flexfs, or do not end Node.
  if (!signal || !['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGKILL'].includes(signal)) return;
  process.removeAllListeners(signal);
  process.kill(process.pid, signal);
}
