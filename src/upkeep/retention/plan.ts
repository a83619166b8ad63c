/** Decides which versions a prune removes. It changes nothing. */
import type { Binary } from '../../encoding/bytes.js';
import type { VersionNumber } from '../../format/kinds.js';
import { isInHistoryOf, type Version } from '../../format/version.js';
import { readHealth } from '../../trust/health.js';
import { UnableError } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { checkDeletable, tagsOf } from '../../volume/labels.js';
import { neededBases, readableBases } from '../../volume/merge-bases.js';
import { type Rules } from '../../volume/settings.js';
import type { Volume } from '../../volume/volume.js';
import { waitsOf } from '../../volume/waits.js';
import { WaryClock, type ClockDoubts } from './clock.js';
import { versionsDecidingAccess } from './last-rights.js';
import { timeRulesOf } from './rules.js';
import { beyondSize } from './weigh.js';

export interface Selection {
  /** Ranges of versions to remove. Both ends are included. */
  readonly ranges?: readonly (readonly [VersionNumber, VersionNumber])[];
  /** Branches to remove, with the versions that belong to no other branch. */
  readonly branches?: readonly Binary[];
  readonly rules?: Rules;
  /** Take the times of versions as they stand, even after a jump. */
  readonly trustClock?: boolean;
}

export interface Plan {
  /** The versions to remove, in ascending order. */
  readonly doomed: VersionNumber[];
  /** Versions that were selected but stay, and why. */
  readonly spared: Map<VersionNumber, string>;
  readonly doubts: ClockDoubts;
}

/** The versions that no prune may remove, and why. */
export function pinsOf(
  volume: Volume,
  open: readonly VersionNumber[],
  except: readonly Binary[] = [],
): Map<VersionNumber, string> {
  const tips = volume.head.branches.filter(({ name }) => !except.includes(name));
  const { head, nodes, editor, versions } = volume;
  const needed =
    except.length > 0 && neededBases({ head: { ...head, branches: tips }, nodes, editor, versions });
  const bases = readableBases(volume).filter(({ key }) => !needed || needed.has(key));
  return new Map([
    ...volume.kind.pins(volume),
    ...bases.map(({ state }) => [state.version, 'a merge of a fork starts from it'] as const),
    ...waitsOf(volume)
      .flatMap(({ before, after }) => [before, after])
      .map(({ version }) => [version, "another machine's change waits at it"] as const),
    ...open.map((number) => [number, 'it has open files'] as const),
    ...tagsOf(volume).map(({ version }) => [version, 'it is tagged'] as const),
    ...tips.map(({ tip }) => [tip, 'it is the newest of a branch'] as const),
  ]);
}

export async function planPrune(
  volume: Volume,
  job: Job,
  selection: Selection,
  open: readonly VersionNumber[],
): Promise<Plan> {
  const { ranges = [], branches = [], rules = {} } = selection;
  const { versions } = volume;
  for (const name of branches) checkDeletable(volume, name);
  const pins = pinsOf(volume, open, branches);
  const clock = await WaryClock.read(versions, job, rules, selection.trustClock);
  const lines = volume.head.branches.map(({ name, tip }) => ({
    going: branches.includes(name),
    tip: versions.get(tip),
    keeps: clock.keeperFor(rules),
  }));
  const hasKeepRule = rules.last !== undefined || timeRulesOf(rules) !== undefined;
  const isRecent = clock.keeperFor({ within: rules.within });
  const { maxSize = Infinity } = rules;

  const isSelected = (version: Version): boolean => {
    const own = lines.filter(({ tip }) => isInHistoryOf(version, tip));
    const staying = own.filter(({ going }) => !going);
    // Call every branch's predicate, since each counts the versions that it sees. A version that is on no
    // branch is kept only if it is recent.
    const kept = staying.filter(({ keeps }) => keeps(version)).length > 0;
    const recent = isRecent(version) && own.length === 0;
    if (ranges.some(([first, last]) => first <= version.number && version.number <= last)) return true;
    return (own.length > 0 && staying.length === 0) || (hasKeepRule && !kept && !recent);
  };

  const everything = hasKeepRule || branches.length > 0 || rules.maxSize !== undefined;
  const low = everything ? 0 : Math.min(...ranges.map(([first]) => first));
  const high = everything ? Infinity : Math.max(...ranges.map(([, last]) => last));
  const doomed = new Set<VersionNumber>();
  const candidates: VersionNumber[] = [];
  const spared = new Map<VersionNumber, string>();
  for (const version of versions.from(high, true)) {
    const { number } = version;
    if (number < low) break;
    const [selected, pin] = [isSelected(version), pins.get(number)];
    if (selected && pin) spared.set(number, pin);
    else if (selected) doomed.add(number);
    else if (!pin) candidates.push(number);
    if (job.shouldYield) {
      job.setProgress(() => `Choosing versions: at ${number}`);
      await job.yield();
    }
  }
  const more = await beyondSize(volume, job, { candidates: candidates.reverse(), doomed }, maxSize);
  for (const number of more) doomed.add(number);
  if (readHealth({ location: volume.path, volumeId: volume.summary.volumeId }, 'shared')) {
    for (const number of await versionsDecidingAccess(volume, job, doomed)) {
      doomed.delete(number);
      spared.set(number, 'it decides who may read the older versions of a file');
    }
  }
  for (const [first, last] of ranges) {
    if (first === last && spared.has(first))
      throw new UnableError(`version ${first} cannot be pruned: ${spared.get(first)}`);
  }
  return { doomed: [...doomed].sort((a, b) => a - b), spared, doubts: clock.doubts };
}
