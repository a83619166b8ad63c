import { UNIT_MS, showCount, showSize } from '../../encoding/quantities.js';
import type { Traffic } from '../../remote/remote.js';
import type { ByteRange } from '../../volume/history/byte-ranges.js';

export { showCount, showSize };

/** Formats a time in the local zone, in a form that `@TIME` accepts. */
export function showTime(time: number): string {
  const local = new Date(time - new Date(time).getTimezoneOffset() * 60_000);
  return local.toISOString().slice(0, 19).replace('T', ' ');
}

export function showDuration(milliseconds: number): string {
  const unit = ['d', 'h', 'min'].find((each) => milliseconds % UNIT_MS[each] === 0) ?? 's';
  return `${milliseconds / UNIT_MS[unit]}${unit}`;
}

/** Groups ascending numbers into inclusive ranges, which `showRanges` formats as `1..4, 7`. */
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
