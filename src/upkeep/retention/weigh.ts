/** Estimates the space that versions take, given that they share most of their data. */
import { ignoredTreesOf } from '../../format/head.js';
import type { VersionNumber } from '../../format/kinds.js';
import { Losses } from '../../format/losses.js';
import { Marker, TOP_PRIORITY } from '../../store/garbage/marker.js';
import { OVERHEAD } from '../../store/sqlite/space.js';
import { percent, type Job } from '../../util/job.js';
import type { Volume } from '../../volume/volume.js';

const VERSION_BYTES = 300;

export const EMPTY_STORE_BYTES = 2 ** 17;

/**
 * Sums the stored bytes by priority. Each block or node counts once, under the highest priority that
 * `priorityOf` gives to a version that reaches it. Priority 0 leaves a version's data out.
 */
async function weigh(
  volume: Volume,
  job: Job,
  priorityOf: (number: VersionNumber) => number,
): Promise<Float64Array> {
  volume.endRecord();
  const marker = new Marker(volume.store, Losses.of(volume.head));
  try {
    for (const { tree } of ignoredTreesOf(volume.head)) marker.addRoot(tree);
    for (const { number, tree, changes } of volume.versions.from(0)) {
      const priority = priorityOf(number);
      for (const root of priority > 0 ? [tree, changes] : []) marker.addRoot(root, priority);
      marker.bytes[priority] += VERSION_BYTES;
      if (job.shouldYield) await job.yield();
    }
    job.setProgress(() => `Measuring: ${percent(marker.recordBound - marker.next, marker.recordBound)}`);
    while (marker.next > 0) {
      marker.step();
      if (job.shouldYield) await job.yield();
    }
    return marker.bytes;
  } finally {
    marker.close();
  }
}

/** Estimates the bytes that pruning these versions and collecting garbage would free. */
export async function bytesFreedBy(
  volume: Volume,
  job: Job,
  doomed: readonly VersionNumber[],
): Promise<number> {
  if (doomed.length === 0) return 0;
  const going = new Set(doomed);
  const bytes = await weigh(volume, job, (number) => (going.has(number) ? 1 : TOP_PRIORITY));
  return bytes[1];
}

/**
 * The oldest of `candidates` that must be removed for the rest to fit in `maxSize`. Candidates are measured
 * and removed in up to 254 groups, one for each priority.
 */
export async function beyondSize(
  volume: Volume,
  job: Job,
  sets: { candidates: VersionNumber[]; doomed: Set<VersionNumber> },
  maxSize: number,
): Promise<VersionNumber[]> {
  const { mode, space } = volume.store;
  if (maxSize === Infinity || (mode.knowsVolumeSize && space.usedBytes <= maxSize)) return [];
  const { candidates, doomed } = sets;
  const perPriority = Math.ceil(candidates.length / (TOP_PRIORITY - 1));
  const priorities = new Map(
    candidates.map((number, index) => [number, 1 + Math.floor(index / perPriority)]),
  );
  const bytes = await weigh(volume, job, (number) =>
    doomed.has(number) ? 0 : (priorities.get(number) ?? TOP_PRIORITY),
  );
  let total = EMPTY_STORE_BYTES;
  for (let priority = TOP_PRIORITY; priority > 0; priority--) {
    if ((total += OVERHEAD * bytes[priority]) > maxSize) return candidates.slice(0, priority * perPriority);
  }
  return [];
}
