/** How much room versions take, given that they share most of what they hold. */
import type { VersionNumber } from '../../format/kinds.js';
import { TOP_GRADE, Marker } from '../../store/garbage/marker.js';
import { OVERHEAD } from '../../store/sqlite/space.js';
import { percent, type Pace } from '../pace.js';
import type { Volume } from '../volume.js';

const VERSION_BYTES = 300;

export const EMPTY_STORE_BYTES = 2 ** 17;

/** The bytes that the versions reach, by the highest grade that `gradeOf` gives any version that reaches them. */
async function weigh(
  volume: Volume,
  pace: Pace,
  gradeOf: (number: VersionNumber) => number,
): Promise<Float64Array> {
  volume.nodes.endRecord();
  const marker = new Marker(volume.store);
  try {
    for (const { number, tree, changes } of volume.versions.from(0)) {
      const grade = gradeOf(number);
      for (const root of grade > 0 ? [tree, changes] : []) marker.addRoot(root, grade);
      marker.bytes[grade] += VERSION_BYTES;
      if (pace.due) await pace.rest();
    }
    pace.describe = () => `Measuring: ${percent(marker.recordBound - marker.next, marker.recordBound)}`;
    while (marker.next > 0) {
      marker.step();
      if (pace.due) await pace.rest();
    }
    return marker.bytes;
  } finally {
    marker.close();
  }
}

/** About the bytes that pruning these versions and collecting would free. */
export async function bytesFreedBy(
  volume: Volume,
  pace: Pace,
  doomed: readonly VersionNumber[],
): Promise<number> {
  if (doomed.length === 0) return 0;
  const going = new Set(doomed);
  const bytes = await weigh(volume, pace, (number) => (going.has(number) ? 1 : TOP_GRADE));
  return bytes[1];
}

/** The oldest of `candidates` that must go for the rest to fit. They are weighed in up to 254 groups. */
export async function beyondSize(
  volume: Volume,
  pace: Pace,
  sets: { candidates: VersionNumber[]; doomed: Set<VersionNumber> },
  maxSize: number,
): Promise<VersionNumber[]> {
  if (volume.store.isPartial ? maxSize === Infinity : volume.store.space.usedBytes <= maxSize) return [];
  const { candidates, doomed } = sets;
  const perGrade = Math.ceil(candidates.length / (TOP_GRADE - 1));
  const grades = new Map(candidates.map((number, index) => [number, 1 + Math.floor(index / perGrade)]));
  const bytes = await weigh(volume, pace, (number) =>
    doomed.has(number) ? 0 : (grades.get(number) ?? TOP_GRADE),
  );
  let total = EMPTY_STORE_BYTES;
  for (let grade = TOP_GRADE; grade > 0; grade--) {
    if ((total += OVERHEAD * bytes[grade]) > maxSize) return candidates.slice(0, grade * perGrade);
  }
  return [];
}
