import { isUnreadable } from '../errors.js';
import { ListDiff } from '../flexlist/diff.js';
import type { ListEditor } from '../flexlist/editor.js';
import { sameCopy, sameList, type Leaf, type Link, type List, type NodeSource } from '../flexlist/node.js';
import { rangesLeaf } from '../format/version.js';

const RANGES_PER_LEAF = 64;

/** Equal data in a block of its own counts as changed: that block can be lost, and no other version leads to it. */
function isShared(nodes: NodeSource, older: List, newer: List): boolean {
  if (!older || !newer || !sameList(older, newer)) return false;
  if (older === newer || (newer.record !== 0 && sameCopy(older, newer))) return true;
  const [before, after] = [older, newer].map((link) => (nodes.open(link) as Leaf).block);
  return before !== undefined && before.id === after?.id;
}

/**
 * Lists what `newer` holds and `older` does not, for layer 2. Positions count the weight of the tree, in which
 * each inode's record is followed by its names or bytes. So one range can name a record, part of a file, or a
 * run of whole new files, and an audit finds the inode and offset by descending the tree.
 */
export function changedRanges(editor: ListEditor, trees: { older: List; newer: Link }): List {
  const nodes = editor.source;
  const ranges: { start: number; length: number }[] = [];
  let end = 0;
  const add = (start: number, length: number): void => {
    if (length <= 0) return;
    if (start === end && ranges.length > 0) ranges[ranges.length - 1].length += length;
    else ranges.push({ start, length });
    end = start + length;
  };

  const compare = (older: List, newer: Link, start: number, inodes: boolean): void => {
    try {
      const diff = new ListDiff(nodes, { older, newer }, newer.key > 0 ? 'key' : 'rank', (a, b) =>
        isShared(nodes, a, b),
      );
      for (let found = diff.next(); found; found = diff.next()) {
        if (!found.newer) continue;
        if (!found.older || !inodes) {
          add(start + found.weight, found.newer.weight);
          continue;
        }
        const { ownWeight, weighedList } = nodes.open(found.newer) as Leaf;
        add(start + found.weight, ownWeight);
        const before = (nodes.open(found.older) as Leaf).weighedList;
        if (weighedList) compare(before, weighedList, start + found.weight + ownWeight, false);
      }
    } catch (error) {
      // Damage to the old state must not stop a save. Counting too much as changed is safe.
      if (!isUnreadable(error)) throw error;
      const from = Math.max(start, end);
      add(from, start + newer.weight - from);
    }
  };
  compare(trees.older, trees.newer, 0, true);

  const leaves: Leaf[] = [];
  for (let i = 0; i < ranges.length; i += RANGES_PER_LEAF) {
    leaves.push(rangesLeaf(leaves.length + 1, ranges.slice(i, i + RANGES_PER_LEAF)));
  }
  return editor.build(leaves);
}
