/** How names, times and numbers are shown. */
export { showCount, showSize } from '../encoding/quantities.js';

const MOMENT = { dateStyle: 'medium', timeStyle: 'medium' } as const;

const format = (options: Intl.DateTimeFormatOptions) => {
  const formatter = new Intl.DateTimeFormat(undefined, options);
  return (time: number) => (Math.abs(time) <= 8.64e15 ? formatter.format(time) : 'out of range');
};

export const showDay = format({ dateStyle: 'full' });
export const showClock = format({ timeStyle: 'medium' });
export const showMoment = format(MOMENT);
export const showDate = format({ dateStyle: 'medium' });
export const showMonth = format({ month: 'short', year: 'numeric' });
export const showMinute = format({ timeStyle: 'short' });
export const showHour = format({ weekday: 'short', hour: 'numeric' });

export function showPeriod(since: number, until: number): string {
  return new Intl.DateTimeFormat(undefined, MOMENT).formatRange(since, until);
}

/** Makes visible what could hide or reverse a part of a text. Tabs stay. */
export function visible(text: string): string {
  return text.replace(/(?!\t)[\p{Cc}\p{Cs}\p{Bidi_Control}]/gu, (character) => {
    const code = character.charCodeAt(0);
    if (code < 32) return String.fromCharCode(0x2400 + code);
    return code >= 0xdc80 && code <= 0xdcff
      ? `\\x${(code & 255).toString(16)}`
      : `\\u${code.toString(16).padStart(4, '0')}`;
  });
}

/** A message of flexfs as a sentence. */
export function sentence(message: string): string {
  return `${visible(message).replace(/^(the|a|an|this|there|no|later|version|versions|cannot|only|search)\b/, (word) => word[0].toUpperCase() + word.slice(1))}.`;
}

export const baseName = (path: string): string => path.slice(path.lastIndexOf('/') + 1);
export const joinPath = (folder: string, name: string): string =>
  folder === '' ? name : `${folder}/${name}`;

/** A time as the value of a `datetime-local` field. */
export function localInput(time: number): string {
  return new Date(time - new Date(time).getTimezoneOffset() * 60_000).toISOString().slice(0, 19);
}
