/** Parses times as people type them, in the local time zone. */
import type * as Chrono from 'chrono-node/en';
import { durationOf } from '../encoding/quantities.js';
import { UsageError } from '../util/errors.js';
import { load } from '../util/package-files.js';

/** The first and last millisecond that a time can mean: `yesterday` is a whole day, `10:00` an instant. */
export interface Moment {
  readonly start: number;
  readonly end: number;
}

export class NotATimeError extends UsageError {}

const MAX_LENGTH = 100;
const MINUTE_MS = 60_000;
const EXAMPLES = "write it as 2026-12-21T10:00, 'yesterday 5pm' or '10 minutes ago'";

function offsetOf(date: Date): string {
  const minutes = -date.getTimezoneOffset();
  const digits = [Math.abs(minutes) / 60, Math.abs(minutes) % 60].map((n) =>
    String(Math.floor(n)).padStart(2, '0'),
  );
  return (minutes < 0 ? '-' : '+') + digits.join(':');
}

function parse(text: string, now: Date): Chrono.ParsingComponents {
  const [, first, second] =
    /(?<![\d-])(\d\d?)[/.-](\d\d?)(?:[/.-]\d{2,4})?(?![\d:])(?! ?[a-z]* ago)/.exec(text) ?? [];
  if (!/^\d{4}|:\d\d[.]/.test(text) && +first <= 12 && +second <= 12 && +first !== +second) {
    throw new UsageError(
      `'${text}' is ambiguous: the day or the month could come first; write it as YYYY-MM-DD`,
    );
  }
  // chrono is loaded only when needed, because loading it takes as long as the rest of a command.
  const chrono = load('chrono-node/en') as typeof Chrono;
  const [result] = text.length > MAX_LENGTH ? [] : chrono.casual.parse(text, now);
  if (result?.text !== text || result.end) throw new NotATimeError(`'${text}' is not a time; ${EXAMPLES}`);
  const hour = result.start.get('hour') as number;
  if (
    result.start.isCertain('hour') &&
    hour <= 12 &&
    /\b\d\d?( o'clock)?$/.test(text) &&
    !text.includes(':')
  ) {
    if (!/noon|night|morning/.test(text)) {
      throw new UsageError(`'${text}' is ambiguous: it could be morning or evening; add am or pm`);
    }
  }
  return result.start as Chrono.ParsingComponents;
}

/** A time with no day, a weekday or a date with no year means the most recent one. */
function mostRecent(parts: Chrono.ParsingComponents, now: Date): Date {
  const clock =
    parts.isCertain('hour') ||
    !(parts.isCertain('day') || parts.isCertain('weekday') || parts.isCertain('month'));
  const field = (name: Chrono.Component) => parts.get(name) as number;
  const at = (years: number, days: number) =>
    new Date(
      field('year') - years,
      field('month') - 1,
      field('day') - days,
      ...(clock ? [field('hour'), field('minute'), field('second'), field('millisecond')] : []),
    );
  if (at(0, 0) <= now || parts.isCertain('year')) return at(0, 0);
  return parts.isCertain('month') ? at(1, 0) : at(0, parts.isCertain('weekday') ? 7 : 1);
}

function refuseClockChange(text: string, date: Date, hour: number): void {
  if (date.getHours() !== hour)
    throw new UsageError(`'${text}' did not happen: the clocks went forward over it`);
  const shift = new Date(+date + 180 * MINUTE_MS).getTimezoneOffset() - date.getTimezoneOffset();
  const again = new Date(+date + shift * MINUTE_MS);
  if (shift > 0 && again.getTimezoneOffset() !== date.getTimezoneOffset()) {
    throw new UsageError(
      `'${text}' is ambiguous: the clocks went back, so it happened twice; add ${offsetOf(date)} or ${offsetOf(again)}`,
    );
  }
}

export function parseMoment(given: string, now = new Date()): Moment {
  const text = given.replace(/^@/, '').trim().replace(/\s+/g, ' ');
  if (/^\d{9,11}$/.test(text)) return { start: 1000 * Number(text), end: 1000 * Number(text) + 999 };
  // A duration means that long ago. chrono handles a single unit with 'ago', as in '2 months ago', since it
  // counts by the calendar.
  const length =
    /^\.?\d/.test(text) && !/^\d+ ?[a-z]+ ago$/i.test(text)
      ? durationOf('the time', text.replace(/ ago$/i, ''))
      : undefined;
  if (length !== undefined) return { start: +now - length, end: +now - length };
  const parts = parse(text, now);
  // The log shows whole seconds, and a time copied from it must include that version.
  const slack = parts.isCertain('second') && !parts.isCertain('millisecond') ? 999 : 0;
  if (parts.isCertain('timezoneOffset') || parts.tags().has('result/relativeDate')) {
    return { start: +parts.date(), end: +parts.date() + slack };
  }
  const start = mostRecent(parts, now);
  if (parts.isCertain('hour')) refuseClockChange(text, start, parts.get('hour') as number);
  const end = new Date(start);
  if (parts.isCertain('hour')) return { start: +start, end: +start + slack };
  if (parts.isCertain('day') || parts.isCertain('weekday')) end.setDate(end.getDate() + 1);
  else if (parts.isCertain('month')) end.setMonth(end.getMonth() + 1);
  return { start: +start, end: Math.max(+start, +end - 1) };
}
