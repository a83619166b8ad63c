/** Decides which arguments of a command are versions and which are paths. */
import { encodeName } from '../../encoding/text.js';
import { hasHistory } from '../../history/log.js';
import { isRevision } from '../../history/revision.js';
import { isVersionNumber, namedVersion } from '../../history/select.js';
import { readVolume } from '../../operations/client/read.js';
import { FlexfsError, unless } from '../../util/errors.js';
import { LATEST } from '../../volume/labels.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { findPath, findTarget, type Target } from './target.js';
import { terminal } from './terminal.js';

/**
 * Returns a target's path in the volume. A path typed in a subfolder is read from the volume's top folder if
 * only that reading has any history, so paths copied from JSON or patches work.
 */
export function pathIn(volume: Volume, { path, fromRoot }: Target): Path {
  return fromRoot !== undefined && !hasHistory(volume, path) && hasHistory(volume, fromRoot)
    ? fromRoot
    : path;
}

/**
 * Numbers, tags and `@` times are versions, so a file called 5 must be written `./5`. Any other word, such as
 * `today`, is a path if the volume has ever had that path.
 */
async function isVersionWord(text: string, chosen: string | undefined): Promise<boolean> {
  if (text === LATEST || isVersionNumber(text) || text.startsWith('@')) return true;
  if (/^\.{0,2}\/|^\.\.?$/.test(text)) return false;
  const target = unless(
    (error) => error instanceof FlexfsError,
    () => findPath(text, chosen),
  );
  if (!target) return !text.includes('/');
  return readVolume(terminal, target, ({ volume }) => {
    if (namedVersion(volume, encodeName(text)) !== undefined) return true;
    if (hasHistory(volume, pathIn(volume, target))) return false;
    return text.includes('..') || /^\d+-\d+$/.test(text) || isRevision(volume, encodeName(text));
  });
}

/** Splits words of the form `[VERSION…] [PATH]`, with at most `most` versions. */
export async function versionsAndPath(
  given: readonly (string | undefined)[],
  most: number,
  chosen: string | undefined,
) {
  const words = given.filter((word) => word !== undefined);
  const last = words.at(-1);
  const hasPath = last !== undefined && (words.length > most || !(await isVersionWord(last, chosen)));
  const target: Target = hasPath ? findPath(last, chosen) : { ...findTarget(chosen), path: '' };
  return { versions: hasPath ? words.slice(0, -1) : words, target };
}
