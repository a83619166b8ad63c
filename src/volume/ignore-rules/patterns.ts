/** Patterns in the syntax of `.gitignore`, and the files that hold them. */
import ignore, { type Ignore } from 'ignore';
import { fromText, toBinary, type Binary } from '../../encoding/bytes.js';
import { decodeTyped } from '../../encoding/text.js';

export const RULE_FILE = '.flexfsignore';
/** The one file that a rule file can include, from its own folder. */
export const INCLUDED_FILE = '.gitignore';
const INCLUDE = /^#include[ \t]+(\S+)[ \t]*$/;

/** Starts a pattern whose files are ignored, and also stay on the machine that has them. */
const LOCAL = /^\(\?local\)[ \t]*/;

/** True for the name of a file from which rules may come. */
export function holdsRules(name: Binary): boolean {
  return name === RULE_FILE || name === INCLUDED_FILE;
}

export const MAX_RULE_FILE_BYTES = 64 * 1024;

/** The time that a match takes grows with a path's depth to the power of the number of `**`. */
const MAX_PATTERN = { bytes: 1024, doubleStars: 3 };
const MAX_PATH_BYTES = 4096;

/** The library remembers every path that it has tested, so it is started afresh after this many. */
const TESTS_PER_MATCHER = 10_000;

/** Git matches bytes. The library takes some for spaces or ends of lines, so those become private-use characters. */
function asText(bytes: Binary): string {
  return bytes.replace(/[\n\r\x80-\xff]/g, (byte) => String.fromCharCode(0xe000 + byte.charCodeAt(0)));
}

function newMatcher(...parts: (Ignore | readonly string[])[]): Ignore {
  return parts.reduce<Ignore>(
    (all, part) => all.add(part),
    ignore({ ignorecase: false, allowRelativePaths: true }),
  );
}

/** The pattern that matches this name or path and no other. */
export function escapePattern(path: Binary): Binary {
  return path.replace(/[\\*?[\]]|^[!#]| $/g, '\\$&');
}

/** Why a pattern cannot be used, if it cannot. */
export function faultOfPattern(pattern: Binary): string | undefined {
  if (pattern.length > MAX_PATTERN.bytes) return `has more than ${MAX_PATTERN.bytes} bytes`;
  const doubleStars = pattern.split('/').filter((part) => /^!?\*{2,} *$/.test(part)).length;
  return doubleStars > MAX_PATTERN.doubleStars
    ? `has ** more than ${MAX_PATTERN.doubleStars} times`
    : undefined;
}

export class Patterns {
  private tests = 0;

  private constructor(private matcher: Ignore) {}

  static of(lines: readonly Binary[]): Patterns {
    return new Patterns(newMatcher(lines.map(asText)));
  }

  /** True if the patterns match a path or a folder above it, false if a `!` takes it out again, and else undefined. */
  test(path: Binary, isFolder: boolean): boolean | undefined {
    if (path.length > MAX_PATH_BYTES) return undefined;
    if (++this.tests % TESTS_PER_MATCHER === 0) this.matcher = newMatcher(this.matcher);
    const { ignored, unignored } = this.matcher.test(asText(isFolder ? `${path}/` : path));
    return ignored || (unignored ? false : undefined);
  }

  /** The same patterns, except that they do not match this folder. */
  without(folder: Binary): Patterns {
    return new Patterns(newMatcher(this.matcher, [asText(`!/${escapePattern(folder)}/`)]));
  }
}

/** A rule file's patterns, unless the whole file is unusable, and what is wrong with it or with a line. */
export interface RuleFile {
  readonly patterns?: Patterns;
  /** Those that start with `(?local)`, if there are any. */
  readonly local?: Patterns;
  readonly fault?: string;
}

/** The usable lines of one file, unless the whole file is unusable, and what is wrong with it or with a line. */
export interface RuleLines {
  readonly lines?: readonly Binary[];
  readonly fault?: string;
}

export const TOO_LARGE: RuleLines = {
  fault: `has more than ${MAX_RULE_FILE_BYTES / 1024} KiB, so none of it applies`,
};

export function isInclude(line: Binary): boolean {
  return INCLUDE.exec(line)?.[1] === INCLUDED_FILE;
}

function faultOfLine(line: Binary): string | undefined {
  if (INCLUDE.test(line) && !isInclude(line)) return `can include only ${INCLUDED_FILE}`;
  return line.startsWith('#') ? undefined : faultOfPattern(line);
}

/** Takes UTF-8 or UTF-16 with any ends of lines. Other bytes stand for themselves, as they do in a name. */
export function parseLines(bytes: Uint8Array): RuleLines {
  const typed = decodeTyped(bytes);
  const text = typed === undefined ? toBinary(bytes).replace(/^\xef\xbb\xbf/, '') : fromText(typed);
  if (text.includes('\0')) return { fault: 'is not text, so none of it applies; save it as UTF-8' };
  const lines = text.split(/\r*\n|\r/);
  const faults = lines.map(faultOfLine);
  const first = faults.findIndex(Boolean);
  return {
    lines: lines.filter((_, index) => !faults[index]),
    fault: first < 0 ? undefined : `has a line that does not apply: line ${first + 1} ${faults[first]}`,
  };
}

/** Puts the lines of the included file where the rule file asks for them. If either is unusable, so is the result. */
export function ruleFileOf(own: RuleLines, included: RuleLines = { lines: [] }): RuleFile {
  const fault = own.fault ?? (included.fault && `includes a ${INCLUDED_FILE} that ${included.fault}`);
  const at = own.lines?.findLastIndex(isInclude) ?? -1;
  const lines = own.lines && included.lines && own.lines.toSpliced(at + 1, 0, ...included.lines);
  const patternsOf = (some: readonly Binary[]) => Patterns.of(some.map((line) => line.replace(LOCAL, '')));
  const local = lines?.filter((line) => LOCAL.test(line));
  return {
    patterns: lines && patternsOf(lines),
    local: local?.length ? patternsOf(local) : undefined,
    fault,
  };
}
