import { Leaf, type List } from '../../flexlist/node.js';
import { walk } from '../../flexlist/search.js';
import { unlessDamaged } from '../../util/errors.js';
import type { Volume } from '../../volume/volume.js';

/** The first and last key that a part of a keyed list may have. */
export type KeyRange = readonly [number, number];

/** New nodes are stored after this many leaves, so that they can leave memory. */
const SPILL_LEAVES = 4096;

/**
 * Yields in order the leaves of a keyed list that can be read, and the keys of each part that cannot. It enters only the
 * parts that `isWanted` accepts.
 */
export function survivors(
  { nodes }: Pick<Volume, 'nodes'>,
  list: List,
  { lastKey = Infinity, isWanted = (_: KeyRange): boolean => true } = {},
): Generator<Leaf | KeyRange> {
  return walk<Leaf | KeyRange>(list, (link, next) => {
    const last = next ? next.key - 1 : lastKey;
    const keys = [link.key, link.rank === 1 ? link.key : last] as const;
    return isWanted(keys) ? (unlessDamaged(() => nodes.open(link)) ?? keys) : undefined;
  });
}

export function* leavesAmong(parts: Iterable<Leaf | KeyRange>): Generator<Leaf> {
  for (const part of parts) if (part instanceof Leaf) yield part;
}

export function gapsAmong(parts: Iterable<Leaf | KeyRange>): KeyRange[] {
  const gaps: KeyRange[] = [];
  for (const part of parts) if (!(part instanceof Leaf)) gaps.push(part);
  return gaps;
}

/** Adds leaves to a keyed list in bounded memory, and stores it. */
export function withLeaves(volume: Volume, list: List, leaves: Iterable<Leaf>): List {
  let count = 0;
  for (const leaf of leaves) {
    list = volume.editor.put(list, leaf);
    if (++count % SPILL_LEAVES === 0) volume.spill(list);
  }
  volume.spill(list);
  return list;
}
