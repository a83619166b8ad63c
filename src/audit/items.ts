/** Samples of whole files and whole versions, in which a small one counts as much as a large one. */
import { weightOf, type Leaf, type Link } from '../flexlist/node.js';
import { findKey, search, type Found } from '../flexlist/search.js';
import { LOCKED } from '../format/cipher.js';
import { ROOT } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { versionOf, type Range } from '../format/version.js';
import { DamageError } from '../util/errors.js';
import type { Draws } from './draws.js';
import { treeOf, type Sampler } from './sampler.js';

/**
 * An item of up to `SMALL_BYTES` is read in full. If there are more samples than items, that limit grows in
 * proportion, up to `MAX_SMALL_BYTES`.
 */
const SMALL_BYTES = 48 * 1024;
const MAX_SMALL_BYTES = 256 * 1024;
const MAX_LEAVES = 128;

/**
 * How many blocks are read from the start of a larger change, where a file's first edit lies. An overwrite
 * also counts what is left of the old blocks on both sides as changed, so it takes three blocks to be sure of
 * reading a new one.
 */
const LEADING_BLOCKS = 3;

/**
 * Bounds the proof: one sample follows a chain of rollbacks for at most this many steps. A chain that an
 * earlier sample has followed counts as one step.
 */
const MAX_ROLLBACKS = 1024;

/**
 * A file's content, or a version's change: `weight` positions, each of which lies somewhere in a version's
 * tree.
 */
interface Item {
  readonly version: Leaf;
  readonly weight: number;
  locate(position: number): Range;
}

/**
 * How much of an item was read. `full` is all of it, and `part` some of its data. `blind` means that the
 * sample met so many names, inodes or rollbacks that it reached none of the item's data.
 */
export type Depth = 'full' | 'part' | 'blind';

export class ItemSampler {
  private readonly smallBytes: number;
  private readonly origins = new Map<VersionNumber, Leaf>();

  /** `count` is how many items there are to choose `samples` from. */
  constructor(
    private readonly sampler: Sampler,
    private readonly draws: Draws,
    { samples, count }: { samples: number; count: number },
  ) {
    this.smallBytes = Math.min(MAX_SMALL_BYTES, SMALL_BYTES * Math.max(1, Math.floor(samples / count)));
  }

  /** Samples the inode that `find` gives. */
  file(version: Leaf, find: () => Found): Depth {
    const { sampler } = this;
    const item = sampler.take((sample): Item => {
      sample.version = version.key;
      const { leaf, weight: before } = find();
      sampler.reach(version, leaf, sample);
      // A file of holes weighs nothing, but a reader needs its list all the same.
      if (leaf.weighedList) sampler.source.open(leaf.weighedList);
      const weight = weightOf(leaf.weighedList);
      return {
        version,
        weight,
        locate: (at) => ({ start: before + leaf.ownWeight + at, length: weight - at }),
      };
    });
    return item ? this.read(item, 0) : 'part';
  }

  /**
   * Samples the version at a rank of layer 2. If its change is not read in full, this also samples the
   * position in its tree that `pick` returns.
   */
  version(layer2: Link, rank: number, pick: (tree: Link) => number): Depth {
    const { sampler } = this;
    const { source } = sampler;
    const item = sampler.take((sample): Item | null => {
      const { leaf } = search(source, layer2, 'rank', rank);
      sample.version = leaf.key;
      if (!findKey(source, treeOf(leaf), ROOT)) throw new DamageError('the root folder is missing');
      const version = this.originOf(layer2, leaf);
      if (!version) return null;
      return {
        version,
        weight: weightOf(version.weighedList),
        locate: (at) => sampler.changedAt(version, at),
      };
    });
    if (item === null) return 'blind';
    const depth = item ? this.read(item, LEADING_BLOCKS) : 'part';
    if (item && depth !== 'full')
      sampler.take((sample) => sampler.inTree(item.version, pick(treeOf(item.version)), sample));
    return depth;
  }

  /**
   * Finds the version whose change is sampled for `version`. A rollback stores no change of its own, so it is
   * followed back to its target. Returns undefined if the chain is longer than `MAX_ROLLBACKS`.
   */
  private originOf(layer2: Link, version: Leaf): Leaf | undefined {
    const way: VersionNumber[] = [];
    while (!version.weighedList) {
      if (way.length > MAX_ROLLBACKS) return undefined;
      const { base } = versionOf(version, LOCKED);
      if (base === undefined) break;
      const origin = this.origins.get(version.key) ?? findKey(this.sampler.source, layer2, base);
      if (!origin) break;
      way.push(version.key);
      version = origin;
    }
    for (const number of way) this.origins.set(number, version);
    return version;
  }

  /** Reads a small item in full. Of a large item, reads `leadingBlocks` blocks and one random position. */
  private read(item: Item, leadingBlocks: number): Depth {
    const mostBlocks = item.weight <= this.smallBytes ? Infinity : leadingBlocks;
    let [position, leaves, blocks] = [0, 0, 0];
    while (position < item.weight && leaves++ < MAX_LEAVES && blocks < mostBlocks) {
      const step = this.readAt(item, position);
      if (!step) return 'part';
      position += step.length;
      if (step.hasBlock) blocks++;
    }
    if (position >= item.weight) return 'full';
    const last = this.readAt(item, position + this.draws.below(item.weight - position));
    return leadingBlocks > 0 && blocks === 0 && last?.hasBlock === false ? 'blind' : 'part';
  }

  private readAt(item: Item, position: number) {
    return this.sampler.take((sample) => {
      sample.version = item.version.key;
      const { start, length } = item.locate(position);
      const leftOfLeaf = this.sampler.inTree(item.version, start, sample);
      return { length: Math.min(length, leftOfLeaf), hasBlock: sample.block !== undefined };
    });
  }
}
