/** Finds a version by its number, name or time. */
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { isInHistoryOf, leadsTo, type Version } from '../format/version.js';
import { UnableError } from '../util/errors.js';
import { gitVersionNamed } from '../volume/git-names.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { LATEST } from '../volume/labels.js';
import { THIS_MACHINE } from '../volume/origin.js';
import type { Versions } from '../volume/versions.js';
import { firstRankFailing } from './calendar.js';
import { parseMoment } from './moment.js';
import { anyBeyond, isBackdated, orderedUpTo } from './time-order.js';

export function isVersionNumber(text: string): boolean {
  return /^(0|[1-9]\d{0,14})$/.test(text);
}

/** The version that a tag, the tip of a branch, a ref or a commit id names. */
export function namedVersion(volume: ReadableVolume, name: Binary): number | undefined {
  const { names, head } = volume;
  return (
    names.find(head.tags, name)?.target ??
    head.branches.find((branch) => branch.name === name)?.tip ??
    gitVersionNamed(volume, name)
  );
}

/**
 * The last version of any branch up to a time, found by binary search. Returns undefined if every version is
 * later, and `unordered` if a wrong clock makes the search unreliable.
 */
export function lastUpTo(versions: Versions, time: number): Version | 'unordered' | undefined {
  const low = firstRankFailing(
    versions,
    [0, versions.count],
    (each) => orderedUpTo(versions, each).time <= time,
  );
  const found = orderedUpTo(versions, versions.atRank(Math.max(0, low - 1)));
  if (anyBeyond(versions, found, 'after', (later) => later <= time)) return 'unordered';
  if (low === 0) return undefined;
  return isBackdated(versions, found) ? 'unordered' : found;
}

/**
 * The version that was the tip of the branch in use at a time. If a wrong clock has put versions out of
 * order, the result is the one with the latest time that is not after `time`.
 */
export function versionAt(
  { versions, tip }: Pick<ReadableVolume, 'versions' | 'tip'>,
  time: number,
): Version | undefined {
  if (tip.time <= time && !isBackdated(versions, tip)) return tip;
  const last = lastUpTo(versions, time);
  if (!last) return undefined;
  let best: Version | undefined;
  for (const version of versions.from(last === 'unordered' ? tip.number : last.number, true)) {
    if (!leadsTo(version, tip)) continue;
    if (last !== 'unordered') return version;
    if (version.time <= time && version.time > (best?.time ?? -1)) best = version;
  }
  return best;
}

/** How far `shownHere` looks for this machine's next version. */
const MOST_LATER_VERSIONS = 20_000;

/** The version that this machine showed at a time when `shared` was the branch's. If it was offline with saves of its own, that is on a side line. */
function shownHere({ head, versions, tip }: ReadableVolume, shared: Version, time: number): Version {
  let [shown, left] = [shared, MOST_LATER_VERSIONS];
  for (const version of head.writers ? versions.from(shared.number + 1) : []) {
    const isOurs = version.machine === THIS_MACHINE && isInHistoryOf(version, tip);
    if (--left === 0 || (isOurs && version.time > time)) break;
    if (isOurs) shown = version;
  }
  return shown;
}

/**
 * The version for a number, `latest`, a tag, a branch or `@TIME`, which are the names in `.versions`.
 * Commands take more forms.
 */
export function selectVersion(volume: ReadableVolume, text: Binary): Version {
  if (text === LATEST) return volume.tip;
  if (isVersionNumber(text)) {
    return (
      volume.versions.find(Number(text)) ??
      volume.versions.get(volume.kind.versionOfDigits(volume, text) || Number(text))
    );
  }
  const shown = decodeName(text);
  if (text.startsWith('@')) {
    const { start, end } = parseMoment(shown);
    if (start > Math.max(Date.now(), volume.tip.time)) throw new UnableError(`${shown} is in the future`);
    const version = versionAt(volume, end);
    if (version) return shownHere(volume, version, end);
    const first = new Date(volume.versions.atRank(0).time).toISOString();
    throw new UnableError(`there is no version as old as ${shown}; the oldest is from ${first}`);
  }
  const number = namedVersion(volume, text);
  if (number !== undefined) return volume.versions.get(number);
  throw new UnableError(`there is no version or tag '${shown}'; flexfs log lists the versions`);
}
