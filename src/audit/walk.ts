/**
 * The walk of an audit, which follows each sample down from the root. The prover runs it over the store, and
 * the verifier runs the same code over the proof.
 */
import { Leaf, type BlockRef, type Link, type NodeSource } from '../flexlist/node.js';
import { search } from '../flexlist/search.js';
import { LOCKED } from '../format/cipher.js';
import { Kind, type VersionNumber } from '../format/kinds.js';
import { digestOf, type Challenge } from './challenge.js';
import { Coverage } from './coverage.js';
import { Draws, positionsOf } from './draws.js';
import { countsOf, sampledIgnoredTrees, walkHead, type HeadCounts, type HeadNames } from './head-walk.js';
import { ItemSampler, type Depth } from './items.js';
import type { Naming } from './paths.js';
import { Sampler, type Sample } from './sampler.js';
import { walkFormat1 } from './walk-1.js';

/**
 * How many files or versions there were to choose from, how many were sampled, and how many of those read in
 * full.
 */
export interface Tally {
  readonly count: number;
  readonly taken: number;
  readonly readInFull: number;
  /** How many samples reached none of their item's data; see `Depth`. */
  readonly blind: number;
}

/** What the prover adds to the challenge. */
export interface FromProver {
  /** Needed if the challenge asks for a head. */
  readonly head?: HeadNames;
  /** Chooses one more position to sample in the tree of a version whose change is not read in full. */
  readonly pick?: (tree: Link) => number;
}

export interface Walk {
  readonly version: VersionNumber;
  readonly treeWeight: number;
  readonly historyWeight: number;
  readonly samples: Sample[];
  /** True if each sampled file was also looked up by its path. */
  readonly followsNames: boolean;
  /** Only in format 1. */
  readonly skipsBlocks?: boolean;
  /** Only in format 2, and only if the challenge asks for them. */
  readonly files?: Tally;
  readonly versions?: Tally;
  readonly head?: HeadCounts;
  /** Only with a head that has ignored trees. They are laid end to end, and sampled as one version's tree is. */
  readonly ignored?: { readonly weight: number; readonly files?: Tally };
}

/** Takes all the samples of a challenge. If `naming` has the `LOCKED` cipher, no names are followed. */
export function walk(
  source: NodeSource,
  layer2: Link,
  challenge: Challenge,
  naming: Naming,
  { head, pick = () => 0 }: FromProver = {},
): Walk {
  const coverage = new Coverage(source, layer2, challenge, naming);
  const { version, treeWeight, before, history } = coverage;
  const covered = { version: version.key, treeWeight, historyWeight: history.weight };
  if (challenge.format === 1)
    return {
      ...covered,
      followsNames: Boolean(challenge.path),
      ...walkFormat1(source, layer2, challenge, coverage),
    };

  const followsNames = naming.cipher !== LOCKED;
  const sampler = new Sampler(source, followsNames ? naming : undefined);
  const digest = digestOf(challenge);
  const positions = (label: string, samples: number, size: number) =>
    positionsOf(new Draws(digest, label), challenge, samples, size);
  const tally = (
    label: string,
    samples: number,
    count: number,
    read: (items: ItemSampler, rank: number) => Depth,
  ) => {
    if (samples === 0) return undefined;
    const items = new ItemSampler(sampler, new Draws(digest, `${label} place`), { samples, count });
    const ranks = positions(label, samples, count);
    const depths = ranks.map((rank) => read(items, rank));
    const countOf = (depth: Depth) => depths.filter((each) => each === depth).length;
    return { count, taken: ranks.length, readInFull: countOf('full'), blind: countOf('blind') };
  };

  for (const at of positions('tree', challenge.treeSamples, treeWeight))
    sampler.take((sample) => sampler.inTree(version, coverage.treePosition(at), sample));
  for (const at of positions('history', challenge.historySamples, history.weight))
    sampler.take((sample) => sampler.inHistory(layer2, before.weight + at, sample));
  const files = tally('file', challenge.fileSamples ?? 0, coverage.fileCount, (items, rank) =>
    items.file(version, () => coverage.fileAt(rank)),
  );
  const versions = tally('version', challenge.versionSamples ?? 0, history.rank, (items, rank) =>
    items.version(layer2, before.rank + rank, pick),
  );
  const ignored = sampledIgnoredTrees(head);
  const totalOf = (measure: 'weight' | 'rank') => ignored.reduce((sum, { tree }) => sum + tree[measure], 0);
  const inIgnored = (measure: 'weight' | 'rank', at: number) => {
    let index = 0;
    while (at >= ignored[index].tree[measure]) at -= ignored[index++].tree[measure];
    const { number, tree } = ignored[index];
    return { asVersion: new Leaf(Kind.version, number, 1, 0, '', [tree, undefined]), tree, at };
  };
  const walkIgnored = () => {
    const weight = totalOf('weight');
    for (const position of positions('ignored tree', challenge.treeSamples, weight)) {
      const { asVersion, at } = inIgnored('weight', position);
      sampler.take((sample) => sampler.inTree(asVersion, at, sample));
    }
    const read = (items: ItemSampler, rank: number) => {
      const { asVersion, tree, at } = inIgnored('rank', rank);
      return items.file(asVersion, () => search(source, tree, 'rank', at));
    };
    return { weight, files: tally('ignored file', challenge.fileSamples ?? 0, totalOf('rank'), read) };
  };
  if (head) walkHead(sampler, { head, layer2 }, challenge, followsNames ? naming.cipher : undefined);
  return {
    ...covered,
    samples: sampler.samples,
    followsNames,
    files,
    versions,
    head: head && countsOf(head),
    ignored: ignored.length > 0 ? walkIgnored() : undefined,
  };
}

/** The sampled blocks, each once, in the order in which a proof answers for them. */
export function blocksOf({ samples }: Walk): BlockRef[] {
  const blocks = new Map<string, BlockRef>();
  for (const { block } of samples) if (block && !blocks.has(block.hash)) blocks.set(block.hash, block);
  return [...blocks.values()];
}
