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

/** An item of up to this size is read in full. Samples that are left over raise that, up to the second size. */
const SMALL_BYTES = 48 * 1024;
const MAX_SMALL_BYTES = 256 * 1024;
const MAX_LEAVES = 128;

/**
 * A larger change is read from its start, where a file's first edit lies. An overwrite also counts what is left of the
 * old blocks on both sides as changed, so it takes three blocks to be sure of a new one.
 */
const LEADING_BLOCKS = 3;

/** One sample follows this many rollbacks of rollbacks that no other has followed, which bounds the proof. */
const MAX_ROLLBACKS = 1024;

/** A file's content, or a version's change: `weight` positions, each of which lies somewhere in a version's tree. */
interface Item {
  readonly version: Leaf;
  readonly weight: number;
  locate(position: number): Range;
}

/** How much of an item was read: all of it, some of its data, or so many names, inodes or rollbacks that its data was not reached. */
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

  /** Samples the version at a rank of layer 2. Unless all that it changed is read, so is the place in its tree that `pick` gives. */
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

  /** A rollback stores no change of its own, so it stands for that of the version that it went back to, unless that is too far. */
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

  /** Reads a small item in full, and a large one for its first few blocks and at one random place. */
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
