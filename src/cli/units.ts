import { UsageError } from '../errors.js';
import type { Traffic } from '../remote/remote.js';
import type { ByteRange } from '../volume/byte-ranges.js';

const PREFIXES = 'kmgtp';

/** Sizes such as `16k`, `1.5GiB` or `4096`. Every prefix is a power of 1024. */
export function parseSize(option: string, text: string): number {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgtp])(?:i?b)?|b)?$/i.exec(text);
  if (!match) throw new UsageError(`${option} needs a size such as 16k or 2G, not '${text}'`);
  return Math.round(Number(match[1]) * 1024 ** (match[2] ? 1 + PREFIXES.indexOf(match[2].toLowerCase()) : 0));
}

export function parseCount(option: string, text: string, least = 1): number {
  if (!/^\d{1,15}$/.test(text) || Number(text) < least) {
    throw new UsageError(`${option} needs a whole number from ${least} up, not '${text}'`);
  }
  return Number(text);
}

const UNIT_MS: Record<string, number> = {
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

export function showSize(bytes: number): string {
  const power = Math.min(PREFIXES.length, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return power === 0
    ? `${bytes} B`
    : `${(bytes / 1024 ** power).toFixed(1)} ${PREFIXES[power - 1].toUpperCase()}iB`;
}

export function showCount(count: number, noun: string, plural = `${noun}s`): string {
  return `${String(count).replace(/\B(?=(\d{3})+$)/g, ',')} ${count === 1 ? noun : plural}`;
}

/** In the local zone, in a form that `@TIME` takes back. */
export function showTime(time: number): string {
  const local = new Date(time - new Date(time).getTimezoneOffset() * 60_000);
  return local.toISOString().slice(0, 19).replace('T', ' ');
}

export function showDuration(milliseconds: number): string {
  const unit = ['d', 'h', 'min'].find((each) => milliseconds % UNIT_MS[each] === 0) ?? 's';
  return `${milliseconds / UNIT_MS[unit]}${unit}`;
}

/** Ascending numbers as `1..4, 7`, or as the pairs behind that. */
export function toRanges(numbers: readonly number[]): [number, number][] {
  const ranges: [number, number][] = [];
  for (const number of numbers) {
    const last = ranges.at(-1);
    if (last?.[1] === number - 1) last[1] = number;
    else ranges.push([number, number]);
  }
  return ranges;
}

export function showRanges(ranges: readonly (readonly [number, number])[], most = 12): string {
  const shown = ranges
    .slice(0, most)
    .map(([first, last]) => (first === last ? `${first}` : `${first}..${last}`));
  return [...shown, ...(ranges.length > most ? ['…'] : [])].join(', ');
}

export function showByteRanges(ranges: readonly ByteRange[]): string {
  const shown = ranges.map(({ offset, length }) =>
    length > 0 ? `${offset}-${offset + length - 1}` : `removed at ${offset}`,
  );
  return ranges.length > 0 ? `bytes ${shown.join(', ')}` : 'the same bytes';
}

export function showTraffic({ requests, sentBytes, receivedBytes }: Traffic): string {
  return `${showSize(sentBytes)} sent and ${showSize(receivedBytes)} received in ${showCount(requests, 'request')}`;
}
