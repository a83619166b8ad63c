/** Chooses the versions that `undo` reverts. */
import type { VersionNumber } from '../format/kinds.js';
import { leadsTo, type Run, type Version } from '../format/version.js';
import { UnableError } from '../util/errors.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { settingsOf } from '../volume/settings.js';
import type { Path } from '../volume/tree.js';
import { burstOf, burstOfRun, countIn, type Burst } from './bursts.js';
import { changesAcross, isEmpty } from './changes.js';
import { ancestorAt, history } from './history.js';
import { saveAround } from './saves.js';
import { burstsIn } from './timeline.js';

function notOnBranch(what: string): UnableError {
  return new UnableError(`${what} on the branch in use; flexfs log lists its versions`);
}

/** The versions of the branch in use from one number to another. */
export function rangeToUndo(volume: ReadableVolume, from: VersionNumber, to: VersionNumber): Burst {
  const { tip, head } = volume;
  if (to >= head.nextVersion) volume.versions.get(to);
  const [first] = history(volume, { path: '', tip, backward: false, beyond: from - 1 });
  const last = ancestorAt(volume, to, tip) as Version;
  if (!first || first.number > to) throw notOnBranch(`there is no version from ${from} to ${to}`);
  return burstOf({ first, last });
}

/** The whole save that a version is a part of, as the log shows it. */
export function saveToUndo(volume: ReadableVolume, version: Version): Burst {
  if (!leadsTo(version, volume.tip)) throw notOnBranch(`version ${version.number} is not`);
  return saveAround(volume, version);
}

export function runToUndo(volume: ReadableVolume, run: Run): Burst {
  const burst = burstOfRun(volume, run, volume.tip);
  if (!burst) throw notOnBranch('that run made no version');
  return burst;
}

/**
 * What `undo` reverts by default. If nothing has been saved since the last run ended, that is the run, or
 * undefined if the run made no version. Otherwise it is the newest burst or run with a notable change. With a
 * path, only the bursts and runs that changed the path count.
 */
export function newestToUndo(volume: ReadableVolume, path: Path): Burst | undefined {
  const { tip, head } = volume;
  const { lastRun } = settingsOf(volume);
  if (lastRun?.end === head.nextVersion) {
    const burst = burstOfRun(volume, lastRun, tip);
    if (path === '' || (burst && !isEmpty(changesAcross(volume, burst.spans, path)))) return burst;
  }
  for (const burst of burstsIn(volume, { path, tip, follow: true }))
    if (!isEmpty(burst.changes) && burst.from === burst.path) return burst;
  throw new UnableError('there is nothing to undo');
}

/**
 * True if versions in or just before a burst have been pruned. Their changes then count as those of the next
 * version.
 */
export function hasPrunedParts(volume: ReadableVolume, { spans }: Burst): boolean {
  return spans.some(({ first, last }) => {
    const before = volume.versions.parentOf(first) ?? first;
    return countIn(volume, { first: before, last }) !== last.number - before.number + 1;
  });
}
