/** Computes a version's changed ranges, from which an audit samples the data that the version added. */
import { ListDiff } from '../flexlist/diff.js';
import type { ListEditor } from '../flexlist/editor.js';
import {
  sameCopy,
  sameList,
  weightOf,
  type Leaf,
  type Link,
  type List,
  type NodeSource,
} from '../flexlist/node.js';
import { rangesLeaf, type Range } from '../format/version.js';
import { isUnreadable } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { batchesOf } from '../util/tasks.js';

const RANGES_PER_LEAF = 64;

/**
 * True if two lists are the same stored data. Equal bytes in a different block count as changed, because that
 * block can be lost too, and no other version's ranges would lead an audit to it.
 */
function isShared(nodes: NodeSource, older: List, newer: List): boolean {
  if (!older || !newer || !sameList(older, newer)) return false;
  if (older === newer || (newer.record !== 0 && sameCopy(older, newer))) return true;
  const [before, after] = [older, newer].map((link) => (nodes.open(link) as Leaf).block);
  return before !== undefined && before.id === after?.id;
}

type Trees = { older: List; newer: Link };

/**
 * What `newer` holds and `older` does not, in ascending order. `start` is the weight before these lists in
 * their tree.
 */
function* differences(
  nodes: NodeSource,
  { older, newer }: Trees,
  start: number,
  inodes: boolean,
): Generator<Range> {
  let end = start;
  try {
    const diff = new ListDiff(nodes, { older, newer }, newer.key > 0 ? 'key' : 'rank', (a, b) =>
      isShared(nodes, a, b),
    );
    for (let found = diff.next(); found; found = diff.next()) {
      const at = start + found.weight;
      const leaf = inodes && found.older && found.newer ? (nodes.open(found.newer) as Leaf) : undefined;
      const before = leaf && (nodes.open(found.older as Link) as Leaf).weighedList;
      yield { start: at, length: leaf?.ownWeight ?? weightOf(found.newer) };
      if (leaf?.weighedList)
        yield* differences(nodes, { older: before, newer: leaf.weighedList }, at + leaf.ownWeight, false);
      end = at + weightOf(found.newer);
    }
  } catch (error) {
    // Damage to the old state must not stop a save. Counting too much as changed is safe.
    if (!isUnreadable(error)) throw error;
    yield { start: end, length: start + newer.weight - end };
  }
}

class RangeList {
  private readonly ranges: { start: number; length: number }[] = [];

  add({ start, length }: Range): void {
    const last = this.ranges.at(-1);
    if (last && last.start + last.length === start) last.length += length;
    else if (length > 0) this.ranges.push({ start, length });
  }

  build(editor: ListEditor): List {
    const leaves: Leaf[] = [];
    for (const batch of batchesOf(this.ranges, RANGES_PER_LEAF))
      leaves.push(rangesLeaf(leaves.length + 1, batch));
    return editor.build(leaves);
  }
}

/**
 * Lists what `newer` holds and `older` does not, for layer 2. Positions count the weight of the tree, in
 * which each inode's record is followed by its names or bytes. So one range can name a record, part of a
 * file, or a run of whole new files, and an audit finds the inode and offset by descending the tree. After
 * `most` differences, all the rest counts as changed.
 */
export function changedRanges(editor: ListEditor, trees: Trees, most = Infinity): List {
  const list = new RangeList();
  for (const range of differences(editor.source, trees, 0, true)) {
    list.add(most-- > 0 ? range : { start: range.start, length: trees.newer.weight - range.start });
    if (most < 0) break;
  }
  return list.build(editor);
}

/** As `changedRanges`, but yields to other work as it goes. */
export async function changedRangesInTurns(editor: ListEditor, trees: Trees, job: Job): Promise<List> {
  const list = new RangeList();
  for (const range of differences(editor.source, trees, 0, true)) {
    list.add(range);
    if (job.shouldYield) await job.yield();
  }
  return list.build(editor);
}
