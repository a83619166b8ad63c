import { firstFailing } from '../../encoding/bisect.js';
import type { VersionNumber } from '../../format/kinds.js';
import { joinRanges, without, type Ranges } from '../../format/losses.js';
import { parentPath, type Path } from '../../volume/tree.js';

/** What a purge is to remove: paths, with all that lies under them, each from some versions. */
export interface PurgeRequest {
  readonly doomed: readonly { readonly path: Path; readonly versions: Ranges }[];
}

function holds(ranges: Ranges, number: number): boolean {
  const count = firstFailing(0, ranges.length, (index) => ranges[index][0] <= number);
  return count > 0 && number <= ranges[count - 1][1];
}

/** Answers questions about a request. */
export class DoomedPaths {
  /** The versions that may hold any of the paths. */
  readonly versions: Ranges;
  private readonly ranges = new Map<Path, Ranges>();
  private readonly above = new Set<Path>();
  /** Where each path's ranges start, and where they have ended, ascending. */
  private readonly edges: { readonly version: VersionNumber; readonly path: Path }[];

  /** A path may be listed several times. */
  constructor({ doomed }: PurgeRequest) {
    const { ranges, above } = this;
    for (const { path, versions } of doomed)
      ranges.set(path, joinRanges([...(ranges.get(path) ?? []), ...versions]));
    for (let path of ranges.keys()) while (path !== '') above.add((path = parentPath(path)));
    this.versions = joinRanges([...ranges.values()].flat());
    this.edges = [...ranges]
      .flatMap(([path, each]) =>
        each.flatMap(([first, last]) => [first, last + 1].map((version) => ({ version, path }))),
      )
      .sort((a, b) => a.version - b.version);
  }

  mayBeIn(version: VersionNumber): boolean {
    return holds(this.versions, version);
  }

  /** True if a path, or a folder above it, is to go from a version. */
  has(path: Path, version: VersionNumber): boolean {
    for (; path !== ''; path = parentPath(path)) {
      const ranges = this.ranges.get(path);
      if (ranges && holds(ranges, version)) return true;
    }
    return false;
  }

  /** True if a folder above a path goes from all of these versions anyway. */
  isCovered(path: Path, versions: Ranges): boolean {
    while ((path = parentPath(path)) !== '') versions = without(versions, this.ranges.get(path) ?? []);
    return versions.length === 0;
  }

  /** True if a folder, or anything under it, may be doomed in a version. */
  touches(folder: Path, version: VersionNumber): boolean {
    return this.above.has(folder) || this.has(folder, version);
  }

  /** The paths that may be doomed in only one of two versions. */
  turningBetween(from: VersionNumber, to: VersionNumber): Set<Path> {
    const { edges } = this;
    const [start, end] = [from, to].map((limit) =>
      firstFailing(0, edges.length, (index) => edges[index].version <= limit),
    );
    return new Set(edges.slice(start, end).map(({ path }) => path));
  }
}
