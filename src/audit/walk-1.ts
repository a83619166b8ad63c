/** The walk of proof format 1. Only the verifier runs it, so that saved proofs of that format can still be checked. */
import type { Link, NodeSource } from '../flexlist/node.js';
import { findKey, search } from '../flexlist/search.js';
import type { InodeNumber } from '../format/kinds.js';
import { unlessDamaged } from '../util/errors.js';
import { digestOf, type Challenge } from './challenge.js';
import type { Coverage } from './coverage.js';
import { Draws } from './draws.js';
import { Sampler, treeOf, type Sample } from './sampler.js';

/** True if `tree` has the sampled block at the same offset of the same file. */
function isStillIn(source: NodeSource, tree: Link, { inode, offset, block }: Sample): boolean {
  if (!block) return false;
  const found = unlessDamaged(() => {
    const content = findKey(source, tree, inode as InodeNumber)?.weighedList;
    return content && search(source, content, 'rank', offset as number).leaf.block;
  });
  return found?.hash === block.hash;
}

/**
 * Runs the walk of format 1. If the result's `skipsBlocks` is true, history samples did not ask for blocks
 * that the tree still has. A block can weigh much more in history than in the tree, so such a walk supports
 * no claim about history.
 */
export function walkFormat1(source: NodeSource, layer2: Link, challenge: Challenge, coverage: Coverage) {
  const { treeSamples, historySamples } = challenge;
  const { version, before, history } = coverage;
  const sampler = new Sampler(source);
  const digest = digestOf(challenge);
  const positions = (label: string, length: number, weight: number) => {
    const draws = new Draws(digest, label);
    return Float64Array.from({ length }, () => draws.below(weight)).sort();
  };
  for (const at of positions('tree', treeSamples, coverage.treeWeight))
    sampler.take((sample) => sampler.inTree(version, coverage.treePosition(at), sample));
  const skipsBlocks = !challenge.path && treeSamples >= historySamples && history.weight === layer2.weight;
  for (const at of positions('history', historySamples, history.weight)) {
    sampler.take((sample) => {
      sampler.inHistory(layer2, before.weight + at, sample);
      if (skipsBlocks && isStillIn(source, treeOf(version), sample)) sample.block = undefined;
    });
  }
  return { samples: sampler.samples, skipsBlocks };
}
