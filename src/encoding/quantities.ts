/**
 * Sizes, counts and durations as people type and read them. `option` names the value in error messages.
 */
import { UsageError } from '../util/errors.js';

const PREFIXES = 'kmgtp';

const NUMBER = String.raw`\d+(?:[.,]\d+)*|\.\d+`;

/**
 * Parses a number with a decimal point or a decimal comma. `1,500` is refused, because its comma could also
 * be a thousands separator.
 */
function numberOf(option: string, text: string, digits: string): number {
  if (/^[1-9]\d{0,2},\d{3}$/.test(digits)) {
    throw new UsageError(
      `${option}: '${text}' is ambiguous: ${digits} could be ${digits.replace(',', '')} or ${digits.replace(',', '.')}; write one of those`,
    );
  }
  return Number(/^\d{1,3}(,\d{3}){2,}$/.test(digits) ? digits.replaceAll(',', '') : digits.replace(',', '.'));
}

/** Sizes such as `16k`, `1.5GiB`, `1,5G` or `4096`. Every prefix is a power of 1024. */
export function parseSize(option: string, text: string): number {
  const [, digits, prefix] =
    new RegExp(`^(${NUMBER}) ?(?:([kmgtp])(?:i|i?b)?|b|bytes?)?$`, 'i').exec(text.trim()) ?? [];
  const size =
    digits === undefined
      ? NaN
      : numberOf(option, text, digits) * 1024 ** (prefix ? 1 + PREFIXES.indexOf(prefix.toLowerCase()) : 0);
  if (!Number.isFinite(size)) throw new UsageError(`${option} needs a size such as 16k or 2G, not '${text}'`);
  return Math.round(size);
}

export function parseCount(option: string, text: string): number {
  if (!/^\d{1,15}$/.test(text) || Number(text) < 1) {
    throw new UsageError(`${option} needs a whole number from 1 up, not '${text}'`);
  }
  return Number(text);
}

export const UNIT_MS: Record<string, number> = {
  s: 1e3,
  min: 6e4,
  h: 36e5,
  d: 864e5,
  w: 6048e5,
  mo: 2592e6,
  y: 31536e6,
};

const SPELLINGS = {
  s: /^s(s|ecs?|econds?)?$/,
  min: /^min(ute)?s?$/,
  h: /^h(s|rs?|ours?)?$/,
  d: /^d(s|ays?)?$/,
  w: /^w(s|ks?|eeks?)?$/,
  mo: /^mo(nth)?s?$/,
  y: /^y(s|rs?|ears?)?$/,
};
const ADVERBS = new Map(
  Object.entries({ hourly: '1h', daily: '1d', weekly: '1w', monthly: '1mo', yearly: '1y' }),
);

/** A lone `m` is minutes after hours or before seconds, and months after years or before weeks or days. */
function meaningOfM(before: string | undefined, after: string | undefined): string | undefined {
  if (before === 'h' || after === 's') return 'min';
  return before === 'y' || after === 'w' || after === 'd' ? 'mo' : undefined;
}

/**
 * Parses a duration into milliseconds, or returns undefined if the text is not one. A month is 30 days and a
 * year 365.
 */
export function durationOf(option: string, text: string): number | undefined {
  const lower = text.trim().toLowerCase();
  const plain = ADVERBS.get(lower) ?? lower;
  const part = new RegExp(`(${NUMBER}) ?([a-z]+),? ?`, 'gy');
  const parts = plain.length > 100 ? [] : [...plain.matchAll(part)];
  const units = parts.map(([, , word]) =>
    word === 'm' ? word : Object.entries(SPELLINGS).find(([, spelling]) => spelling.test(word))?.[0],
  );
  if (parts.length === 0 || parts.map(([all]) => all).join('') !== plain || units.includes(undefined))
    return undefined;
  const total = parts.reduce((sum, [, digits], index) => {
    const unit = units[index] === 'm' ? meaningOfM(units[index - 1], units[index + 1]) : units[index];
    if (!unit)
      throw new UsageError(`${option}: 'm' in '${text}' could be minutes or months; write min or mo`);
    return sum + numberOf(option, text, digits) * UNIT_MS[unit];
  }, 0);
  return total >= 1 && total < 2 ** 52 ? Math.round(total) : undefined;
}

/** Lengths of time such as `90s`, `1h30m`, `7D` or `daily`. */
export function parseDuration(option: string, text: string): number {
  const milliseconds = durationOf(option, text);
  if (milliseconds === undefined)
    throw new UsageError(`${option} needs a length of time such as 30s, 12h or 7d, not '${text}'`);
  return milliseconds;
}

export function showSize(bytes: number): string {
  const power = Math.min(PREFIXES.length, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0
    ? `${bytes} B`
    : `${(bytes / 1024 ** power).toFixed(1)} ${PREFIXES[power - 1].toUpperCase()}iB`;
}

export function showCount(count: number, noun: string, plural = `${noun}s`): string {
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ',')} ${count === 1 ? noun : plural}`;
}

export function showDuration(milliseconds: number): string {
  const unit = ['d', 'h', 'min'].find((each) => milliseconds % UNIT_MS[each] === 0) ?? 's';
  return `${milliseconds / UNIT_MS[unit]}${unit}`;
}
