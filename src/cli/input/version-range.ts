import { encodeName } from '../../encoding/text.js';
import { UsageError } from '../../errors.js';
import type { VersionNumber } from '../../format/kinds.js';
import { isVersionNumber, namedVersion, selectVersion } from '../../volume/history/select.js';
import type { Volume } from '../../volume/volume.js';

/** `V`, or `V..V` with both ends included. `3-7` will do for numbers, and a number in a range need not exist. */
export function parseVersionRange(volume: Volume, text: string): [VersionNumber, VersionNumber] {
  const dashed = /^\d+-\d+$/.test(text) && namedVersion(volume, text) === undefined;
  const ends = text.split(dashed ? '-' : '..');
  if (ends.length > 2 || ends.includes('')) {
    throw new UsageError(`'${text}' is not a range; write both ends, as in 10..20 or 0..latest`);
  }
  const [first, last = first] = ends.map((end) =>
    ends.length === 2 && isVersionNumber(end) ? Number(end) : selectVersion(volume, encodeName(end)).number,
  );
  if (first > last) throw new UsageError(`the range ${text} runs backward; put the older version first`);
  return [first, last];
}
