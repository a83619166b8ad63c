/** Parses the versions and ranges of versions that commands take. */
import { encodeName } from '../../encoding/text.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Run } from '../../format/version.js';
import type { State } from '../../history/earlier.js';
import { resolveRevision } from '../../history/revision.js';
import { isVersionNumber, namedVersion } from '../../history/select.js';
import { readVolume } from '../../operations/client/read.js';
import { UnableError, UsageError } from '../../util/errors.js';
import { renumberedFrom, noteNumbersSeen } from '../../volume/renumbered.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { notify } from '../output/print.js';
import { showTime } from '../output/units.js';
import type { Target } from './target.js';
import { terminal } from './terminal.js';

/** For each number in a typed version or range that a merge has lately taken from a version of this machine, what to tell the user. */
function renumberedIn(volume: Volume, text: string): { message: string; isSeen: boolean }[] {
  const typed = text
    .split(/^\d+-\d+$/.test(text) ? '-' : '..')
    .flatMap((end) => /^v?(\d{1,15})(~\d*)?$/i.exec(end)?.[1] ?? []);
  return [...new Set(typed.map(Number))].flatMap((old) => {
    const found = renumberedFrom(volume.path, old);
    if (!found) return [];
    const message = `${old} has come to mean another version: the one that had this number here until the merge of ${showTime(found.time)} is now ${found.number}`;
    return { message, isSeen: found.isSeen };
  });
}

/** For a command that changes the drive by a typed number. It refuses once, unless the user has listed the versions since the merge. */
export async function checkRenumbered(volume: Volume, text: string | undefined): Promise<void> {
  const found = text === undefined ? [] : renumberedIn(volume, text);
  const unseen = found.find(({ isSeen }) => !isSeen);
  if (!unseen) return found.forEach(({ message }) => notify(message));
  await noteNumbersSeen(volume.path);
  throw new UnableError(
    `${unseen.message}. Nothing was changed; see flexfs log, and run this again with the number that you mean`,
  );
}

/**
 * Resolves the name of a version. With `path`, the result also has the name that the path had in that
 * version.
 */
export function parseVersion(volume: Volume, text: string, path?: Path): State {
  const { mayBeTooOld, ...state } = resolveRevision(volume, encodeName(text), path);
  const { number, time } = state.version;
  for (const { message, isSeen } of renumberedIn(volume, text)) if (!isSeen) notify(message);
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
  return readVolume(terminal, target, async ({ volume }) => {
    await checkRenumbered(volume, text);
    return parseVersion(volume, text).version.number;
  });
}
