/** Chooses the versions that `undo` reverts. */
import { sameList } from '../flexlist/node.js';
import type { VersionNumber } from '../format/kinds.js';
import { isInHistoryOf, type Run, type Version } from '../format/version.js';
import { UnableError, unlessDamaged } from '../util/errors.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { settingsOf } from '../volume/settings.js';
import type { Path } from '../volume/tree.js';
import { undoEntries } from '../volume/undo-log.js';
import { burstOf, burstOfRun, narrowed, type Burst } from './bursts.js';
import { changesAcross, isEmpty, type Changes } from './changes.js';
import { ancestorAt, history } from './history.js';
import { saveAround } from './saves.js';
import { withSideLines, sideMergedBy } from './side-lines.js';
import { type Stretch, loggedStretches } from './stretches.js';
import { burstsIn } from './timeline.js';
import { diffTrees, isOfTimes } from './tree-diff.js';

function notOnBranch(what: string): UnableError {
  return new UnableError(`${what} on the branch in use; flexfs log lists its versions`);
}

/** The versions of the branch in use from one number to another. */
export function rangeToUndo(volume: ReadableVolume, from: VersionNumber, to: VersionNumber): Burst {
  const { tip, head } = volume;
  if (to >= head.nextVersion) volume.versions.get(to);
  // A range that ends on a side line is of that line. Any other range covers a side line through its merge.
  const end = volume.versions.find(to);
  const isOnSide = end?.sideOf !== undefined && isInHistoryOf(end, tip);
  const last = isOnSide ? end : (ancestorAt(volume, to, tip) as Version);
  const [first] = history(volume, { path: '', tip: isOnSide ? end : tip, backward: false, beyond: from - 1 });
  if (!first || first.number > to) throw notOnBranch(`there is no version from ${from} to ${to}`);
  return burstOf({ first, last });
}

/** The whole save that a version is a part of, as the log shows it. */
export function saveToUndo(volume: ReadableVolume, version: Version): Burst {
  if (!isInHistoryOf(version, volume.tip)) throw notOnBranch(`version ${version.number} is not`);
  return saveAround(volume, version);
}

export function runToUndo(volume: ReadableVolume, run: Run): Burst {
  const burst = burstOfRun(volume, run, volume.tip);
  if (!burst) throw notOnBranch('that run made no version');
  return burst;
}

/** `git status` rewrites the index, and editors run that all the time. */
const GIT_INDEX = /(^|\/)\.git\/(.+\/)?index(\.lock)?$/s;

function isWorthUndoing({ changes, complete }: Changes, under: Path): boolean {
  return !complete || changes.some(({ path }) => path === under || !GIT_INDEX.test(path));
}

/** The newest run or command in the undo log that changed an ignored file under a path. */
function newestOfIgnored(volume: ReadableVolume, under: Path): Burst | undefined {
  const { versions, tip } = volume;
  const entries = unlessDamaged(() => [...undoEntries(volume)]) ?? [];
  const bursts = new Map<number, Burst | undefined>();
  for (const { runs, before, after } of entries.toReversed()) {
    const last = versions.get(after.version);
    if (!isInHistoryOf(last, tip)) continue;
    if (runs.length === 0) bursts.set(-1 * last.number, burstOf({ first: last, last }));
    else if (!bursts.has(runs[0]))
      bursts.set(runs[0], burstOfRun(volume, { id: runs[0], start: before.version }, tip));
  }
  const changesIgnored = ({ before: older, after: newer }: Stretch) => {
    if (sameList(older.ignoredRoot, newer.ignoredRoot)) return false;
    const { changes, complete } = diffTrees({ older, newer }, { under, limit: 100 });
    return isWorthUndoing({ changes: changes.filter((change) => !isOfTimes(change)), complete }, under);
  };
  return [...bursts.values()]
    .filter((burst) => burst !== undefined)
    .sort((a, b) => b.last.number - a.last.number)
    .find(({ spans, run }) => loggedStretches(volume, { spans, run: run?.id }).some(changesIgnored));
}

/** True if the undo log has something to take back at a path, which may be in no version. */
export function hasIgnoredToUndo(volume: ReadableVolume, path: Path): boolean {
  return newestOfIgnored(volume, path) !== undefined;
}

/**
 * What `undo` reverts by default: the newest burst or run with a notable change under one of the paths, and by an author that
 * `only` accepts. For the whole drive, the run that ended last counts even if it changed nothing, and the result is then undefined.
 */
export function newestToUndo(
  volume: ReadableVolume,
  paths: readonly Path[],
  only?: (version: Version) => boolean,
): Burst | undefined {
  const { tip } = volume;
  const chosen = (burst: Burst | undefined) => (burst && only ? narrowed(volume, burst, only) : burst);
  const newestAt = (path: Path): Burst | undefined => {
    for (const burst of withSideLines(volume, { path, tip }, (end) =>
      burstsIn(volume, { path, tip: end, follow: true }),
    )) {
      // The merge of a side line is nobody's work, so the saves on that line count in its place.
      const found =
        !sideMergedBy(volume, burst.last) &&
        burst.from === burst.path &&
        isWorthUndoing(burst.changes, path) &&
        chosen(burst);
      if (found) return found;
    }
    return undefined;
  };
  const [newest] = paths
    .flatMap((path) => [newestAt(path) ?? [], chosen(newestOfIgnored(volume, path)) ?? []].flat())
    .sort((a, b) => b.last.number - a.last.number) as (Burst | undefined)[];
  const { lastRun } = settingsOf(volume);
  const { line } = volume.branchNamed(volume.branch);
  if (lastRun && (lastRun.line ?? line) === line && !only && lastRun.end > (newest?.last.number ?? 0)) {
    const burst = burstOfRun(volume, lastRun, tip);
    if (paths.some((path) => path === '' || (burst && !isEmpty(changesAcross(volume, burst.spans, path)))))
      return burst;
  }
  if (newest) return newest;
  throw new UnableError('there is nothing to undo');
}
