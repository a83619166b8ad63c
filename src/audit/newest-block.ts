/**
 * A file that is saved under a new name and renamed counts as changed in full, although few of its blocks may be new.
 * Only addresses tell which, and they are outside the hashes. So the prover points to the newest block of a version.
 */
import { Inner, type Link, type NodeSource } from '../flexlist/node.js';
import { unlessDamaged } from '../util/errors.js';

const MAX_NODES = 200;

/** The position, in a tree's weight, of the newest block among its newest nodes; or of the first such node that is damaged. */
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
