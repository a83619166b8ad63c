/** Finds the lines of a text that match a pattern. */
import { isUtf8 } from 'node:buffer';
import { toBinary } from '../../encoding/bytes.js';
import { decodeName, decodeTyped, encodeName } from '../../encoding/text.js';
import { UsageError, messageOf } from '../../util/errors.js';

export interface Line {
  readonly line: number;
  readonly text: string;
}

const NEWLINE = 10;

/** A longer line is searched in parts of this size, so that memory stays bounded. */
const LONGEST_LINE = 16 * 2 ** 20;

/** What grep's patterns have and JavaScript's lack. */
const POSIX_CLASSES: Record<string, string | undefined> = {
  alnum: 'A-Za-z0-9',
  alpha: 'A-Za-z',
  blank: ' \\t',
  digit: '0-9',
  lower: 'a-z',
  punct: '!-/:-@\\[-`{-~',
  space: '\\s',
  upper: 'A-Z',
  xdigit: '0-9A-Fa-f',
};

function compile(source: string, flags: string): RegExp {
  try {
    return new RegExp(source, `${flags}u`);
  } catch {
    // Without `u`, the syntax allows what grep does, such as a lone `{` or an escaped `-`.
    try {
      return new RegExp(source, flags);
    } catch (error) {
      const reason = messageOf(error).replace(/^.*: /s, '').toLowerCase();
      throw new UsageError(`the pattern is not a regular expression (${reason}); -F takes it as plain text`);
    }
  }
}

function sourceOf(pattern: string, isFixed: boolean): string {
  if (isFixed) return pattern.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&');
  return pattern.replace(/\\.|\[:(\w+):\]/gs, (part, name?: string) =>
    name ? (POSIX_CLASSES[name] ?? part) : /^\\[<>]$/.test(part) ? '\\b' : part,
  );
}

function textOf(bytes: Buffer): string {
  return isUtf8(bytes) ? bytes.toString() : decodeName(toBinary(bytes));
}

function countLines(bytes: Buffer): number {
  let count = 0;
  for (let at = bytes.indexOf(NEWLINE); at >= 0; at = bytes.indexOf(NEWLINE, at + 1)) count++;
  return count;
}

export class LineMatcher {
  private readonly inLine: RegExp;
  /** Tests many lines at once, so that most texts need not be split. */
  private readonly mayMatch: (bytes: Buffer) => boolean;

  /** As with grep, each line of `pattern` is a pattern of its own. */
  constructor(
    readonly pattern: string,
    readonly options: { readonly isFixed?: boolean; readonly ignoresCase?: boolean },
  ) {
    const { isFixed = false, ignoresCase = false } = options;
    const source = pattern
      .split('\n')
      .map((each) => sourceOf(each, isFixed))
      .join('|');
    const flags = ignoresCase ? 'i' : '';
    const inText = compile(source, `${flags}ms`);
    const literal = Buffer.from(encodeName(pattern), 'latin1');
    this.inLine = compile(source, `${flags}s`);
    if (!ignoresCase && source === sourceOf(pattern, true))
      this.mayMatch = (bytes) => bytes.includes(literal);
    else if (/\(\?<?!|[.^]\]?.*[*+{]/.test(source)) this.mayMatch = () => true;
    else this.mayMatch = (bytes) => inText.test(textOf(bytes));
  }

  /** The matching lines of a text, which comes in parts. One with a NUL is binary and has none, unless it is short UTF-16. */
  linesOf(parts: Iterable<Uint8Array>, size: number, most: number): Line[] {
    const lines: Line[] = [];
    let [rest, first, done]: [Buffer | undefined, number, number] = [undefined, 1, 0];
    for (const { buffer, byteOffset, length } of parts) {
      let bytes: Buffer = Buffer.from(buffer, byteOffset, length);
      if (bytes.includes(0)) {
        const text = length === size ? decodeTyped(bytes) : undefined;
        if (text === undefined) return [];
        bytes = Buffer.from(text);
      }
      if (rest) bytes = Buffer.concat([rest, bytes]);
      const isLast = (done += length) === size;
      const end = isLast || bytes.length > LONGEST_LINE ? bytes.length : bytes.lastIndexOf(NEWLINE) + 1;
      const whole = end === bytes.length ? bytes : bytes.subarray(0, end);
      if (end > 0 && this.mayMatch(whole)) this.addLines(lines, whole, first);
      if (isLast || lines.length >= most) break;
      [rest, first] = [bytes.subarray(end), first + countLines(whole)];
    }
    return lines.length > most ? lines.slice(0, most) : lines;
  }

  private addLines(lines: Line[], bytes: Buffer, first: number): void {
    const texts = textOf(bytes).split(/\r?\n/);
    if (bytes[bytes.length - 1] === NEWLINE) texts.pop();
    for (let index = 0; index < texts.length; index++) {
      // A part of a string keeps the whole in memory, so the line is copied.
      if (this.inLine.test(texts[index]))
        lines.push({ line: first + index, text: structuredClone(texts[index]) });
    }
  }
}
