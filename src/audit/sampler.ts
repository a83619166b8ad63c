/** Follows single samples down from the root. Both formats of the walk are made of these steps. */
import type { Hash } from '../encoding/bytes.js';
import type { BlockRef, Leaf, Link, NodeSource } from '../flexlist/node.js';
import { search } from '../flexlist/search.js';
import type { Head } from '../format/head.js';
import { Kind, type InodeNumber, type VersionNumber } from '../format/kinds.js';
import { rangesOf, type Range } from '../format/version.js';
import { DamageError, LostNodeError } from '../util/errors.js';
import { NameChecker, type Naming } from './paths.js';

/** What a sample has for its version if it lies in the ignored tree. */
export const IGNORED_TREE = -1;

/** The ignored trees of a head, each with what a sample has for its version there. Those of forks count down from `IGNORED_TREE`. */
export function numberedIgnoredTrees({ ignored, branches }: Pick<Head, 'ignored' | 'branches'>) {
  return [
    { number: IGNORED_TREE, tree: ignored?.tree, fork: undefined },
    ...branches.map(({ name, line, ignored }) => ({
      number: IGNORED_TREE - 1 - line,
      tree: ignored?.tree,
      fork: name,
    })),
  ].flatMap(({ tree, ...rest }) => (tree ? { tree, ...rest } : []));
}

/** How far a sample got on its way down, and what it found. */
export interface Sample {
  version?: VersionNumber;
  inode?: InodeNumber;
  /** The bytes of the file that the sampled slice covers. */
  offset?: number;
  length?: number;
  /** Absent if the sample fell on data that the nodes themselves hold, such as a name. */
  block?: BlockRef;
  /** Why the sample could not be followed to the end. */
  failure?: string;
  /** The hash of the node or block whose absence is the failure. */
  lost?: Hash;
}

function expect(leaf: Leaf, kind: number): Leaf {
  if (leaf.kind !== kind) throw new DamageError('a leaf is of the wrong kind');
  return leaf;
}

export function treeOf(version: Leaf): Link {
  const [tree] = expect(version, Kind.version).lists;
  if (!tree) throw new DamageError(`version ${version.key} has no tree`);
  return tree;
}

export class Sampler {
  readonly samples: Sample[] = [];
  private readonly names: NameChecker | undefined;

  /** With `naming`, each sampled inode is also looked up by its path, as a reader would find it. */
  constructor(
    readonly source: NodeSource,
    naming?: Naming,
  ) {
    this.names = naming && new NameChecker(source, naming);
  }

  /**
   * Takes one sample. If `follow` meets damage, that becomes the sample's failure, and the result is
   * undefined.
   */
  take<Result>(follow: (sample: Sample) => Result): Result | undefined {
    const sample: Sample = {};
    this.samples.push(sample);
    try {
      return follow(sample);
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      sample.failure = error.message;
      if (error instanceof LostNodeError) sample.lost = error.hash;
      return undefined;
    }
  }

  /** Checks that an inode of a version can be reached by its path. */
  reach(version: Leaf, inode: Leaf, sample: Sample): void {
    sample.version = version.key;
    sample.inode = expect(inode, Kind.inode).key;
    this.names?.check(treeOf(version), inode);
  }

  /**
   * Samples a position in the weight of a version's tree. Returns the weight from there to the leaf's end.
   */
  inTree(version: Leaf, position: number, sample: Sample): number {
    sample.version = version.key;
    const inode = this.descend(treeOf(version), position);
    this.reach(version, inode.leaf, sample);
    if (inode.rest < 0) return -inode.rest;
    const { leaf, rank, rest } = this.descend(inode.leaf.weighedList, inode.rest);
    if (leaf.block) Object.assign(sample, { offset: rank, length: leaf.rank, block: leaf.block });
    return -rest;
  }

  /**
   * Maps a position among a version's changed bytes to the version's tree. Returns the range from there to
   * the end of the changed range that holds it.
   */
  changedAt(version: Leaf, position: number): Range {
    const { leaf, rest } = this.descend(version.weighedList, position);
    let skip = rest + expect(leaf, Kind.ranges).ownWeight;
    for (const { start, length } of rangesOf(leaf)) {
      if (skip < length) return { start: start + skip, length: length - skip };
      skip -= length;
    }
    throw new DamageError('the changed ranges weigh less than they claim');
  }

  /** The paper's version challenge: a position among the changed bytes leads to one version and one range. */
  inHistory(layer2: Link, position: number, sample: Sample): void {
    const { leaf: version, rest } = this.descend(layer2, position);
    sample.version = expect(version, Kind.version).key;
    if (rest >= 0) this.inTree(version, this.changedAt(version, rest).start, sample);
  }

  /**
   * Finds the leaf at a position, by weight. `rest` is how far the position lies past the leaf's own weight,
   * in its nested list. It is negative if the position lies within the leaf's own weight.
   */
  private descend(list: Link | undefined, position: number) {
    if (!list || position >= list.weight) throw new DamageError('a position lies outside its list');
    const { leaf, rank, weight } = search(this.source, list, 'weight', position);
    return { leaf, rank, rest: position - weight - leaf.ownWeight };
  }
}
