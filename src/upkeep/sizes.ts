/** Measures the space that a volume takes, and what deduplication and compression save. */
import { changedLeaves } from '../flexlist/diff.js';
import { addressOf, weightOf, type Leaf, type Link, type List } from '../flexlist/node.js';
import { walk } from '../flexlist/search.js';
import { ignoredTreesOf } from '../format/head.js';
import { sliceOf } from '../format/slice.js';
import { explain } from '../store/sqlite/connection.js';
import { IdSet } from '../util/id-set.js';
import type { Volume } from '../volume/volume.js';

export interface Sizes {
  /** The bytes of the present files that are not holes. */
  readonly dataBytes: number;
  readonly dedupSavedBytes: number;
  readonly compressionSavedBytes: number;
  /** Estimates of what the present tree and all ignored files take in the store, and of what all other versions add to that. */
  readonly currentBytes: number;
  readonly historyBytes: number;
}

/** The approximate size of a stored leaf without its data, including its share of the inner nodes. */
const LEAF_BYTES = 70;

/** A subtree of at least this weight is walked only once, however many files share it. */
const SHARED_WEIGHT = 2 ** 20;

/** The size of the store's file, or undefined for a view of a remote, which has none. */
export function storeBytesOf({ store }: Volume): number | undefined {
  return store.mode.hasFile ? store.space.storeBytes : undefined;
}

/** Reads every node of the tip and of the ignored tree, and no block. Undefined if the store holds only a part of the volume. */
export function measureSizes(volume: Volume, onStep: (share: number) => void = () => {}): Sizes | undefined {
  try {
    return volume.store.mode.knowsVolumeSize ? measure(volume, onStep) : undefined;
  } catch (error) {
    throw explain(error);
  }
}

function measure(volume: Volume, onStep: (share: number) => void): Sizes {
  const { store, nodes, tip } = volume;
  const counted = new IdSet();
  const walked = new Set<string>();
  const total = { data: 0, plain: 0, stored: 0, nodes: 0, weight: 0 };
  const ignored = volume.ownIgnored?.tree;
  const weight = tip.tree.weight + weightOf(ignored);
  const openOnce = (link: Link) => {
    if (link.key === 0 && link.weight >= SHARED_WEIGHT) {
      const address = addressOf(link);
      if (walked.has(address)) {
        total.data += link.weight;
        total.weight += link.weight;
        return undefined;
      }
      walked.add(address);
    }
    return nodes.open(link);
  };
  const add = (list: List): void => {
    for (const leaf of walk<Leaf>(list, openOnce)) {
      total.nodes += LEAF_BYTES + leaf.data.length;
      onStep(Math.min(1, (total.weight += leaf.ownWeight) / weight));
      if (leaf.weighedList) add(leaf.weighedList);
      const slice = sliceOf(leaf);
      if (!slice) continue;
      total.data += slice.length;
      if (!counted.add(slice.block.id)) continue;
      total.plain += slice.plainSize;
      total.stored += slice.block.size;
    }
  };
  [ignored, tip.tree].forEach(add);
  const own = { ...total };
  // The ignored files of other forks are not this drive's data, and no prune frees them as it does history.
  for (const { tree } of ignoredTreesOf(volume.head))
    for (const { newer } of changedLeaves(nodes, { older: ignored, newer: tree })) add(newer?.weighedList);
  const currentBytes = total.stored + total.nodes;
  return {
    dataBytes: own.data,
    dedupSavedBytes: Math.max(0, own.data - own.plain),
    compressionSavedBytes: own.plain - own.stored,
    currentBytes,
    historyBytes: Math.max(0, store.blocks.totalBytes + store.records.totalBytes - currentBytes),
  };
}
