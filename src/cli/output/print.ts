import { writeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { styleText } from 'node:util';
import { printable } from '../../encoding/text.js';
import { codeOf, flatten } from '../../util/errors.js';
import { noteStalledOutput, pause } from '../../util/waiting.js';

/** The reader of standard output has closed the pipe, as `head` does. This does not count as a failure. */
class OutputClosed extends Error {}

/**
 * Writes to standard output synchronously, so long output is not buffered and a closed pipe ends the work.
 */
export function write(data: string | Uint8Array): void {
  const bytes = typeof data === 'string' ? Buffer.from(data) : data;
  for (let done = 0, since: number | undefined; done < bytes.length;) {
    try {
      done += writeSync(1, bytes, done);
      since = undefined;
    } catch (error) {
      if (codeOf(error) === 'EPIPE' || codeOf(error) === 'ECONNRESET') throw new OutputClosed();
      if (codeOf(error) !== 'EAGAIN') throw error;
      noteStalledOutput((since ??= performance.now()));
      pause(performance.now() - since < 100 ? 1 : 20);
    }
  }
}

export function print(...lines: string[]): void {
  write(lines.map((line) => `${line}\n`).join(''));
}

/** Encodes JSON, and also escapes the control characters that could affect a terminal. */
export function toJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).replace(
    /[\x7f-\x9f\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/** Lines of output, nested to any depth. An empty one is left out, so `condition && line` is an optional line. */
export type Lines = string | false | null | undefined | readonly Lines[];

export function linesOf(lines: Lines): string[] {
  if (!lines) return [];
  return typeof lines === 'string' ? [lines] : lines.flatMap(linesOf);
}

/** Prints a command's result: `value` for --json, and else the lines. */
export function report(options: { json: boolean }, value: unknown, ...lines: Lines[]): void {
  write((options.json ? [toJson(value, 2)] : linesOf(lines)).map((line) => `${line}\n`).join(''));
}

export function printJsonArray(items: Iterable<unknown>): void {
  let count = 0;
  for (const item of items) write(`${count++ === 0 ? '[' : ','}\n  ${toJson(item)}`);
  print(count === 0 ? '[]' : '\n]');
}

export function notify(message: string): void {
  process.stderr.write(`flexfs: ${printable(message)}\n`);
}

/** Reports a fatal error in one line, and sets the matching exit code. */
export function fail(error: unknown): void {
  if (error instanceof OutputClosed) return;
  const { message, exitCode } = flatten(error);
  notify(message);
  process.exitCode = exitCode;
}

export type Colour = 'red' | 'green' | 'yellow' | 'cyan' | 'dim';
const colourful = isatty(1) && !process.env.NO_COLOR && process.env.TERM !== 'dumb';

export function paint(colour: Colour, text: string): string {
  return colourful ? styleText(colour, text) : text;
}
