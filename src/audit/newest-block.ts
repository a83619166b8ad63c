/**
 * Lets the prover point a sample at a version's newest block. A file that is saved under a new name and then
 * renamed counts as changed in full, although few of its blocks may be new. Only ids and addresses show which
 * are new, and the hashes do not cover those, so the verifier cannot find them itself.
 */
import { Inner, type Link, type NodeSource } from '../flexlist/node.js';
import { unlessDamaged } from '../util/errors.js';

const MAX_NODES = 200;

/**
 * Searches a tree's newest nodes for the block with the highest id, and returns its position in the tree's
 * weight. If the search meets a damaged node, it returns that node's position instead.
 */
export function newestPosition(source: NodeSource, tree: Link): number {
  /** The nodes still to open, the one in the newest record last. */
  const waiting = [{ link: tree, start: 0 }];
  const add = (link: Link, start: number) => {
    const after = waiting.findLastIndex((each) => each.link.record <= link.record);
    if (link.weight > 0) waiting.splice(after + 1, 0, { link, start });
  };
  let newest = { id: 0, start: 0 };
  for (let count = 0, next; count < MAX_NODES && (next = waiting.pop()); count++) {
    const { link, start } = next;
    const node = unlessDamaged(() => source.open(link));
    if (!node) return start;
    if (node instanceof Inner) {
      add(node.below, start);
      add(node.after, start + node.below.weight);
    } else if (node.block) {
      if (node.block.id > newest.id) newest = { id: node.block.id, start };
    } else if (node.weighedList?.key === 0) {
      add(node.weighedList, start + node.ownWeight);
    }
  }
  return newest.start;
}
