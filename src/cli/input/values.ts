/** Sizes, counts and lengths of time, as options take them. */
import { UsageError } from '../../errors.js';

export const PREFIXES = 'kmgtp';

/** Sizes such as `16k`, `1.5GiB` or `4096`. Every prefix is a power of 1024. */
export function parseSize(option: string, text: string): number {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgtp])(?:i?b)?|b)?$/i.exec(text);
  if (!match) throw new UsageError(`${option} needs a size such as 16k or 2G, not '${text}'`);
  return Math.round(Number(match[1]) * 1024 ** (match[2] ? 1 + PREFIXES.indexOf(match[2].toLowerCase()) : 0));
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

/** Lengths of time such as `90s`, `12h` or `1y6mo`, in milliseconds. A month is 30 days and a year 365. */
export function parseDuration(option: string, text: string): number {
  if (/\d ?m(?![a-z])/.test(text)) {
    throw new UsageError(`${option}: 'm' in '${text}' could be minutes or months; write min or mo`);
  }
  const part = /(\d{1,9}(?:\.\d+)?) ?(s|min|h|d|w|mo|y)(?:ec|econd|ute|our|ay|eek|nth|ear)?s? ?/g;
  const total = [...text.matchAll(part)].reduce(
    (sum, [, count, unit]) => sum + Number(count) * UNIT_MS[unit],
    0,
  );
  if (text.replace(part, '') !== '' || total < 1) {
    throw new UsageError(`${option} needs a length of time such as 30s, 12h or 7d, not '${text}'`);
  }
  return Math.round(total);
}
