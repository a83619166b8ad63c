/** The one walk of an audit. The prover runs it over the store, and the verifier runs it again over the proof. */
import type { Binary } from '../encoding/bytes.js';
import { DamageError, UnableError, unlessDamaged } from '../errors.js';
import { weightOf, type BlockRef, type Leaf, type Link, type NodeSource } from '../flexlist/node.js';
import { findKey, search } from '../flexlist/search.js';
import { Kind, type InodeNumber, type VersionNumber } from '../format/kinds.js';
import { rangesOf, type Range } from '../format/version.js';
import { Draws, digestOf, type Challenge } from './challenge.js';
import { findPath, inodesUnder, type Naming } from './paths.js';

/** How far a sample got on its way down, and what it found. */
export interface Sample {
  version?: VersionNumber;
  inode?: InodeNumber;
  /** The bytes of the file that the sampled slice covers. */
  offset?: number;
  length?: number;
  /** Absent if the nodes on its path prove all that it fell on, such as a name; or if the tree's samples cover it. */
  block?: BlockRef;
  /** Why it could not be followed to the end. */
  failure?: string;
}

export interface Walk {
  readonly version: VersionNumber;
  readonly treeWeight: number;
  readonly historyWeight: number;
  readonly samples: Sample[];
}

function expect(leaf: Leaf, kind: number): Leaf {
  if (leaf.kind !== kind) throw new DamageError('a leaf is of the wrong kind');
  return leaf;
}

function treeOf(version: Leaf): Link {
  const [tree] = expect(version, Kind.version).lists;
  if (!tree) throw new DamageError(`version ${version.key} has no tree`);
  return tree;
}

/** The leaf at a weight, and how far past the leaf's own weight the position lies; negative if it lies in it. */
function descend(source: NodeSource, list: Link | undefined, position: number) {
  if (!list || position >= list.weight) throw new DamageError('a position lies outside its list');
  const { leaf, rank, weight } = search(source, list, 'weight', position);
  return { leaf, rank, rest: position - weight - leaf.ownWeight };
}

function sampleTree(source: NodeSource, version: Leaf, position: number, sample: Sample): void {
  sample.version = version.key;
  const inode = descend(source, treeOf(version), position);
  sample.inode = expect(inode.leaf, Kind.inode).key;
  if (inode.rest < 0) return;
  const { leaf, rank } = descend(source, inode.leaf.weighedList, inode.rest);
  if (leaf.block) Object.assign(sample, { offset: rank, length: leaf.rank, block: leaf.block });
}

/** The paper's version challenge: a position among the changed bytes leads to one version and one range. */
function sampleHistory(source: NodeSource, layer2: Link, position: number, sample: Sample): void {
  const version = descend(source, layer2, position);
  sample.version = expect(version.leaf, Kind.version).key;
  if (version.rest < 0) return;
  const { leaf, rest } = descend(source, version.leaf.weighedList, version.rest);
  let skip = rest + expect(leaf, Kind.ranges).ownWeight;
  for (const { start, length } of rangesOf(leaf)) {
    if (skip < length) return sampleTree(source, version.leaf, start + skip, sample);
    skip -= length;
  }
  throw new DamageError('the changed ranges weigh less than they claim');
}

/** True if a tree has the sampled block in the same place of the same file. */
function isStillIn(source: NodeSource, tree: Link, { inode, offset, block }: Sample): boolean {
  if (!block) return false;
  const found = unlessDamaged(() => {
    const content = findKey(source, tree, inode as InodeNumber)?.weighedList;
    return content && search(source, content, 'rank', offset as number).leaf.block;
  });
  return found?.hash === block.hash;
}

/** The weight of the versions numbered below `number`. */
function weightBefore(source: NodeSource, layer2: Link, number: VersionNumber): number {
  if (number <= layer2.key) return 0;
  if (number === Infinity) return layer2.weight;
  const { leaf, weight } = search(source, layer2, 'key', number - 1);
  return weight + leaf.ownWeight + weightOf(leaf.weighedList);
}

/** The parts of a tree's weight that a challenge covers: all of it, or the inodes under a path. */
function spansOf(source: NodeSource, tree: Link, path: Binary | undefined, naming: Naming): Range[] {
  if (!path) return [{ start: 0, length: tree.weight }];
  const inodes = inodesUnder(source, tree, findPath(source, tree, path, naming), naming.cipher);
  return inodes.map(({ leaf, weight }) => ({
    start: weight,
    length: leaf.ownWeight + weightOf(leaf.weighedList),
  }));
}

/** Positions are taken in ascending order. */
export function walk(source: NodeSource, layer2: Link, challenge: Challenge, naming: Naming): Walk {
  const { leaf: version } = search(source, layer2, 'key', challenge.version ?? Infinity);
  if (version.key !== (challenge.version ?? version.key)) {
    throw new UnableError(`there is no version ${challenge.version} under this root`);
  }
  const spans = spansOf(source, treeOf(version), challenge.path, naming);
  const treeWeight = spans.reduce((sum, { length }) => sum + length, 0);
  const historyStart = weightBefore(source, layer2, challenge.first ?? 0);
  const historyWeight = weightBefore(source, layer2, (challenge.last ?? Infinity) + 1) - historyStart;
  const digest = digestOf(challenge);
  const samples: Sample[] = [];

  const take = (label: string, count: number, weight: number, follow: (at: number, into: Sample) => void) => {
    if (count === 0) return;
    if (weight <= 0) throw new UnableError('there is no version in that range under this root');
    const draws = new Draws(digest, label);
    for (const position of Float64Array.from({ length: count }, () => draws.below(weight)).sort()) {
      const sample: Sample = {};
      samples.push(sample);
      try {
        follow(position, sample);
      } catch (error) {
        if (!(error instanceof DamageError)) throw error;
        sample.failure = error.message;
      }
    }
  };
  let [span, passed] = [0, 0];
  take('tree', challenge.treeSamples, treeWeight, (at, sample) => {
    while (at >= passed + spans[span].length) passed += spans[span++].length;
    sampleTree(source, version, spans[span].start + at - passed, sample);
  });
  // The tree is a part of history, so as many samples of it cover its blocks at least as densely.
  const isCovered =
    !challenge.path && challenge.treeSamples >= challenge.historySamples && historyWeight === layer2.weight;
  take('history', challenge.historySamples, historyWeight, (at, sample) => {
    sampleHistory(source, layer2, historyStart + at, sample);
    if (isCovered && isStillIn(source, treeOf(version), sample)) sample.block = undefined;
  });
  return { version: version.key, treeWeight, historyWeight, samples };
}

/** The sampled blocks, each once, in the order in which a proof answers for them. */
export function blocksOf({ samples }: Walk): BlockRef[] {
  const blocks = new Map<string, BlockRef>();
  for (const { block } of samples) if (block && !blocks.has(block.hash)) blocks.set(block.hash, block);
  return [...blocks.values()];
}
