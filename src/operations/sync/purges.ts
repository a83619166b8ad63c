/** Applies each side's purges to the other side's versions, so that what one machine has purged does not come back from another. */
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { FOREVER, isInRanges, overlap, type Ranges } from '../../format/losses.js';
import { type PurgedPath, purgedPathsOf } from '../../format/purges.js';
import { documentAt } from '../../history/earlier-names.js';
import { stepsOf } from '../../history/steps.js';
import type { Job } from '../../util/job.js';
import { type Doomed, hashOfPurged, purgesOf } from '../../volume/purges.js';
import { parentPath, type Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';

/** The paths of the purges that `side` has had and `other` has not. */
export function purgesOnlyIn(side: Volume, other: Volume): PurgedPath[] {
  const known = new Set(purgesOf(other).map(({ key, data }) => `${key} ${data}`));
  return purgesOf(side).flatMap((leaf) =>
    known.has(`${leaf.key} ${leaf.data}`) ? [] : purgedPathsOf(leaf, side.nodes.cipher),
  );
}

export interface Search {
  /** The first version to look at, and the first that the side which purged has not seen. */
  readonly from: VersionNumber;
  readonly firstNew: VersionNumber;
  /** The shared versions that the new ones were made from. */
  readonly origins: readonly VersionNumber[];
}

/**
 * Finds purged paths in a volume that has not had the purges. `shared` is what goes from the versions that both sides have. `later`
 * goes from all the new ones: the paths that they have inherited, the names that those files have got since, and their editors' files.
 */
export async function findPurged(
  volume: Volume,
  purged: readonly PurgedPath[],
  { from, firstNew, origins }: Search,
  job: Job,
) {
  const byHash = new Map<string, Ranges>();
  for (const { hash, versions } of purged) byHash.set(hash, [...(byHash.get(hash) ?? []), ...versions]);
  const rangesOf = (path: Path | undefined) =>
    path === undefined ? undefined : byHash.get(hashOfPurged(volume, path));
  const isInherited = (ranges: Ranges = []) =>
    ranges.some(([, last]) => last === FOREVER) || origins.some((each) => isInRanges(ranges, each));
  const [shared, later, inodes] = [new Map<Path, Ranges>(), new Set<Path>(), new Set<InodeNumber>()];
  const isUnderLater = (path: Path): boolean =>
    path !== '' && (later.has(path) || isUnderLater(parentPath(path)));
  for (const { version, changes } of purged.length > 0 ? stepsOf(volume, { from }) : []) {
    for (const { path, newer } of changes
      .filter((change) => change.newer > 0)
      .sort((a, b) => a.path.length - b.path.length)) {
      const ranges = rangesOf(path);
      if (ranges) shared.set(path, overlap(ranges, [0, firstNew - 1]));
      const isRenamed = version >= firstNew && inodes.has(newer);
      if (
        !isUnderLater(path) &&
        (isRenamed || isInherited(ranges) || isInherited(rangesOf(documentAt(path))))
      )
        later.add(path);
      if (isUnderLater(path)) inodes.add(newer);
      if (job.shouldYield) await job.yield();
    }
  }
  const doomed: Doomed = Array.from(shared, ([path, versions]) => ({ path, versions }));
  return { shared: doomed, later: [...later] };
}
