/** Parses the versions and ranges of versions that commands take. */
import { encodeName } from '../../encoding/text.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Run } from '../../format/version.js';
import type { State } from '../../history/earlier.js';
import { resolveRevision } from '../../history/revision.js';
import { isVersionNumber, namedVersion } from '../../history/select.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError, UsageError } from '../../util/errors.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { notify } from '../output/print.js';
import { showTime } from '../output/units.js';
import type { Target } from './target.js';
import { terminal } from './terminal.js';

/**
 * Resolves the name of a version. With `path`, the result also has the name that the path had in that
 * version.
 */
export function parseVersion(volume: Volume, text: string, path?: Path): State {
  const { mayBeTooOld, ...state } = resolveRevision(volume, encodeName(text), path);
  const { number, time } = state.version;
  if (mayBeTooOld)
    notify(
      `'${text}' found version ${number}, from ${showTime(time)}; later versions, up to that time or past it, have been pruned`,
    );
  return state;
}

/**
 * Returns the two ends of a range `A..B`, or undefined if the word is not a range. Numbers may be written
 * `3-7`.
 */
export function splitRange(volume: Volume, text: string): string[] | undefined {
  if (namedVersion(volume, encodeName(text)) !== undefined) return undefined;
  const ends = text.split(/^\d+-\d+$/.test(text) ? '-' : '..');
  if (ends.length > 2 || (ends.length === 2 && ends.includes('')))
    throw new UsageError(`'${text}' is not a range; write both ends, as in 10..20 or 0..latest`);
  return ends.length === 2 ? ends : undefined;
}

/** Parses `V`, or `V..V` with both ends included. A number in a range need not be an existing version. */
export function parseVersionRange(volume: Volume, text: string, path?: Path): [VersionNumber, VersionNumber] {
  const ends = splitRange(volume, text);
  const [first, last = first] = (ends ?? [text]).map((end) =>
    ends && isVersionNumber(end) ? Number(end) : parseVersion(volume, end, path).version.number,
  );
  if (first > last) throw new UsageError(`the range ${text} runs backward; put the older version first`);
  return [first, last];
}

/** The outermost run that a version is a part of. */
export function parseRun(volume: Volume, text: string): Run {
  const { runs, number } = parseVersion(volume, text).version;
  if (!runs) throw new UnableError(`version ${number} is not part of a run; flexfs log shows the runs`);
  return runs[0];
}

/** Resolves a version's name to its number here and not in the daemon, which may have another time zone. */
export function versionNamed(target: Target, text: string): Promise<VersionNumber> {
  return readVolume(terminal, target, ({ volume }) => parseVersion(volume, text).version.number);
}
