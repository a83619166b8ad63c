/** Works out which tree, files and versions a challenge is about. */
import { firstFailing } from '../encoding/bisect.js';
import { weightOf, type Leaf, type Link, type NodeSource } from '../flexlist/node.js';
import { search, type Found } from '../flexlist/search.js';
import type { VersionNumber } from '../format/kinds.js';
import { UnableError } from '../util/errors.js';
import type { Challenge } from './challenge.js';
import { findPath, inodesUnder, type Naming } from './paths.js';
import { treeOf } from './sampler.js';

/** The total rank and weight of a run of consecutive versions in layer 2. */
interface Extent {
  readonly rank: number;
  readonly weight: number;
}

function extentBefore(source: NodeSource, layer2: Link, number: VersionNumber): Extent {
  if (number <= layer2.key) return { rank: 0, weight: 0 };
  if (number === Infinity) return layer2;
  const { leaf, rank, weight } = search(source, layer2, 'key', number - 1);
  return { rank: rank + 1, weight: weight + leaf.ownWeight + weightOf(leaf.weighedList) };
}

export class Coverage {
  /** The version whose tree is sampled. */
  readonly version: Leaf;
  readonly treeWeight: number;
  readonly fileCount: number;
  /** The versions before the sampled history, and those in it. */
  readonly before: Extent;
  readonly history: Extent;
  /** If the challenge has a path: the inodes under it, and how much of `treeWeight` lies before each. */
  private readonly inodes: readonly Found[] | undefined;
  private readonly starts: number[] = [];

  constructor(
    private readonly source: NodeSource,
    layer2: Link,
    challenge: Challenge,
    naming: Naming,
  ) {
    const { path, first = 0, last = Infinity } = challenge;
    this.version = search(source, layer2, 'key', challenge.version ?? Infinity).leaf;
    if (this.version.key !== (challenge.version ?? this.version.key))
      throw new UnableError(`there is no version ${challenge.version} under this root`);
    const tree = treeOf(this.version);
    this.inodes = path
      ? inodesUnder(source, tree, findPath(source, tree, path, naming), naming.cipher)
      : undefined;
    this.fileCount = this.inodes?.length ?? tree.rank;
    this.treeWeight = this.inodes ? 0 : tree.weight;
    for (const { leaf } of this.inodes ?? []) {
      this.starts.push(this.treeWeight);
      this.treeWeight += leaf.ownWeight + weightOf(leaf.weighedList);
    }
    this.before = extentBefore(source, layer2, first);
    const end = extentBefore(source, layer2, last + 1);
    this.history = { rank: end.rank - this.before.rank, weight: end.weight - this.before.weight };
    if (this.history.rank <= 0 && challenge.historySamples + (challenge.versionSamples ?? 0) > 0)
      throw new UnableError('there is no version in that range under this root');
  }

  /** Turns a position below `treeWeight` into one in the whole tree. */
  treePosition(position: number): number {
    const { inodes, starts } = this;
    if (!inodes) return position;
    const index = firstFailing(1, starts.length, (each) => starts[each] <= position) - 1;
    return inodes[index].weight + position - starts[index];
  }

  /** The covered inode at index `rank`, which must be below `fileCount`. */
  fileAt(rank: number): Found {
    return this.inodes?.[rank] ?? search(this.source, treeOf(this.version), 'rank', rank);
  }
}
