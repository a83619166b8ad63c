/** Reads all of history as a series of changes of paths. The work follows the changes, and not the size of each version. */
import type { VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { unlessDamaged } from '../util/errors.js';
import { ROW_VERSIONS, rowOf, stepBetween, type Step } from '../volume/index/change-index.js';
import type { Change } from '../volume/index/path-changes.js';
import type { Volume } from '../volume/volume.js';

export interface FullStep extends Step {
  readonly changes: readonly Change[];
}

export interface StepOptions {
  /** The first version to read. Its step has every path that it holds. */
  readonly from?: VersionNumber;
  /** Receives each version whose tree cannot be read, which is then left out. Without it, that is an error. */
  readonly onDamage?: (version: VersionNumber) => void;
  readonly onProgress?: (share: number) => void;
}

/** Yields a step for each version of every branch, in the order of their numbers. */
export function* stepsOf(
  volume: Volume,
  { from = 0, onDamage, onProgress }: StepOptions = {},
): Generator<FullStep> {
  const { versions, index, head } = volume;
  let previous: VersionNumber | undefined;
  let known: Version | undefined;
  const compare = (version: Version): Step | undefined => {
    const older =
      previous === undefined ? undefined : known?.number === previous ? known : versions.get(previous);
    const work = () => stepBetween(versions, older, (known = version));
    return (onDamage ? unlessDamaged(work) : work()) ?? void onDamage?.(version.number);
  };
  for (let row = rowOf(from); row <= rowOf(head.nextVersion); row++) {
    onProgress?.((row * ROW_VERSIONS - from) / (head.nextVersion - from));
    for (const each of index.stepsIn(row) ?? versions.from(row * ROW_VERSIONS)) {
      const number = 'tree' in each ? each.number : each.version;
      if (rowOf(number) > row) break;
      if (number < from) continue;
      const isIndexed = !('tree' in each) && each.changes && each.previous === previous;
      const step = isIndexed ? each : compare('tree' in each ? each : versions.get(number));
      if (!step) continue;
      previous = number;
      yield step as FullStep;
    }
  }
}

/** What a step's version changed in its own parent. */
export function ownChangesOf({ versions }: Volume, step: FullStep): readonly Change[] {
  if (!step.isJump) return step.changes;
  const version = versions.get(step.version);
  if (version.parent === step.previous) return step.changes;
  return (
    unlessDamaged(() => stepBetween(versions, versions.parentOf(version), version).changes) ?? step.changes
  );
}
