import { showCount, showDuration, showSize } from '../../encoding/quantities.js';
import type { ByteRange } from '../../format/slice.js';
import type { Traffic } from '../../remote/remote.js';

export { showCount, showDuration, showSize };

/** Formats a time in the local zone, in a form that `@TIME` accepts. */
export function showTime(time: number): string {
  const local = new Date(time - new Date(time).getTimezoneOffset() * 60_000);
  return local.toISOString().slice(0, 19).replace('T', ' ');
}

export function showFiles(count: number): string {
  return showCount(count, 'file or folder', 'files and folders');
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
