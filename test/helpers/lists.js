import { sha256 } from '../../dist/encoding/sha256.js';
import { ListEditor } from '../../dist/flexlist/editor.js';
import { Inner, Leaf } from '../../dist/flexlist/node.js';
import { Cursor } from '../../dist/flexlist/search.js';

export const inMemory = { open: (link) => link.node };
export const editor = new ListEditor(inMemory, sha256, 'salt');

export function keyedLeaf(key, value) {
  return new Leaf(5, key, 1, value.length, value);
}

export function leavesOf(list, source = inMemory) {
  const cursor = new Cursor(source, list, 'rank', 0);
  const leaves = [];
  for (let leaf = cursor.next(); leaf; leaf = cursor.next()) leaves.push(leaf);
  return leaves;
}

/** The greatest depth of a leaf. Throws if a node stands under one of a lower level. */
export function depthOf(list, source = inMemory, depths = new Map()) {
  const node = list && source.open(list);
  if (!(node instanceof Inner)) return 0;
  if (!depths.has(list)) {
    const children = [node.below, node.after];
    if (children.some((child) => source.open(child).level > node.level))
      throw new Error('levels are out of order');
    depths.set(list, 1 + Math.max(...children.map((child) => depthOf(child, source, depths))));
  }
  return depths.get(list);
}
