/**
 * Finds out what has become of a file of an old version. It follows the file through renames. It also follows each path that
 * the file has left to the next file there, since that is how editors save: `notes` is replaced by a new inode each time.
 */

import { type Inode, isDirectory, withContent } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { type Version, leadsTo } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Path, Tree } from '../volume/tree.js';
import { history } from './history.js';

/** A file or folder as it was in the last version that has it. */
export interface Fate {
  readonly inode: Inode;
  readonly version: VersionNumber;
}

/** A path in a version that has it. */
interface Start {
  readonly path: Path;
  readonly version: VersionNumber;
}

/** How a file's stay at a path has ended. `fate` is set unless it has moved, and `next` has where to look on. */
interface Stay {
  readonly isFolder: boolean;
  readonly fate?: Fate;
  readonly moves: readonly Start[];
  /** The first version without the file at the path, unless it is still there. */
  readonly end?: VersionNumber;
  /** Where the next file at that path starts, once there is one. */
  successor?: Start;
}

const REMEMBERED_STAYS = 50_000;

export class Fates {
  private readonly stays = new BoundedCache<string, Stay>(REMEMBERED_STAYS);

  constructor(private readonly volume: ReadableVolume) {}

  /** Yields the fates, on the way to `tip`, of an inode of `version` and of the files that have taken its places. */
  *of(version: Version, inode: Inode, tip: Version): Generator<Fate> {
    const { versions } = this.volume;
    const pathsIn = (tree: Tree) => tree.find(inode.number)?.places.map((place) => tree.pathAt(place)) ?? [];
    const common = this.lastCommon(version, tip);
    if (!common) return;
    const paths = new Set([version, common].flatMap((each) => pathsIn(versions.treeOf(each))));
    const starts = Array.from(paths, (path) => ({ path, version: common.number }));
    const seen = new Set<string>();
    for (const start of starts) {
      const key = `${this.volume.head.removals} ${tip.line} ${start.version} ${start.path}`;
      if (seen.has(key)) continue;
      seen.add(key);
      const stay = this.stays.get(key) ?? this.stayFrom(start, tip);
      if (stay.end !== undefined) {
        this.stays.set(key, stay);
        stay.successor ??= this.nextAt(start.path, stay.end, tip);
      }
      if (stay.successor) starts.push(stay.successor);
      if (stay.isFolder !== isDirectory(inode)) continue;
      starts.push(...stay.moves);
      if (stay.fate) yield stay.fate;
    }
  }

  /** The newest version that leads to both. */
  private lastCommon(version: Version, tip: Version): Version | undefined {
    if (leadsTo(version, tip)) return version;
    const lines = [...version.forks, { line: version.line, last: version.number }];
    const ends = [...tip.forks, { line: tip.line, last: tip.number }].flatMap(({ line, last }) =>
      lines.filter((each) => each.line === line).map((each) => Math.min(each.last, last)),
    );
    return this.ancestorAt(Math.max(0, ...ends), tip);
  }

  /** The newest ancestor of `tip` whose number is at most this. */
  private ancestorAt(number: VersionNumber, tip: Version): Version | undefined {
    const [ancestor] = history(this.volume, { path: '', tip, backward: true, beyond: number + 1 });
    return ancestor;
  }

  /** Searches for the end of a stay in growing steps, so that neither a long nor a short one costs much. */
  private stayFrom({ path, version }: Start, tip: Version): Stay {
    const { versions } = this.volume;
    const inodeIn = (each: Version) => versions.treeOf(each).resolve(path);
    const first = inodeIn(versions.get(version));
    if (!first) return { isFolder: false, moves: [], end: version };
    const isFolder = isDirectory(first);
    const atTip = inodeIn(tip);
    if (atTip?.number === first.number)
      return { isFolder, moves: [], fate: { inode: atTip, version: tip.number } };

    const at = (rank: number) => this.ancestorAt(versions.atRank(rank).number, tip) as Version;
    let [low, high] = [versions.rankOf(version), versions.rankOf(tip.number)];
    for (let step = 1; high - low > 1; step *= 2) {
      const middle = Math.min(low + step, (low + high) >> 1);
      if (inodeIn(at(middle))?.number === first.number) low = middle;
      else high = middle;
    }
    const [last, next] = [at(low), at(high)];
    const tree = versions.treeOf(next);
    const places = tree.find(first.number)?.places ?? [];
    const moves = places.map((place) => ({ path: tree.pathAt(place), version: next.number }));
    // The content is left out, since it would keep its nodes in memory.
    const fate = { inode: withContent(inodeIn(last) as Inode, undefined), version: last.number };
    return { isFolder, moves, fate: moves.length > 0 ? undefined : fate, end: next.number };
  }

  /** The first version from `from` on that has a path. */
  private nextAt(path: Path, from: VersionNumber, tip: Version): Start | undefined {
    const { versions } = this.volume;
    if (versions.treeOf(versions.get(from)).resolve(path)) return { path, version: from };
    for (const version of history(this.volume, { path, tip, backward: false, beyond: from }))
      if (versions.treeOf(version).resolve(path)) return { path, version: version.number };
    return undefined;
  }
}
