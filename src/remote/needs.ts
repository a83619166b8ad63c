/** Works out what one head needs that an earlier one did not, at a cost that follows the difference. */
import {
  Inner,
  Leaf,
  addressOf,
  rankOf,
  sameCopy,
  type BlockRef,
  type Link,
  type List,
} from '../flexlist/node.js';
import { LOCKED } from '../format/cipher.js';
import { listsOf, type HeadLists } from '../format/head.js';
import { Kind } from '../format/kinds.js';
import { versionOf } from '../format/version.js';
import type { RecordReader } from '../store/nodes/record-reader.js';
import { BoundedCache } from '../util/bounded-cache.js';

/** A node, just before it is opened; or, with `leaf`, the block of the leaf that was opened last. */
export interface Need {
  readonly link: Link;
  readonly parent?: Link;
  readonly leaf?: Leaf & { readonly block: BlockRef };
}

interface Frame extends Need {
  /** The rank before the link in its list. */
  readonly start: number;
  /** A list like the link's that is accounted for, and by how much the link's is longer. */
  readonly known: List;
  readonly growth: number;
}

/** A part of a file this long is walked once, however many copies share it. */
const SHARED_RANK = 2 ** 18;

/** Goes down a list toward a key, or in a file a rank. It ends at a leaf, or where `goal` is or cannot be any more. */
function descend(reader: RecordReader, list: List, keyed: boolean, target: number, goal?: Link): List {
  while (list && !(goal && (list.record < goal.record || list.rank < goal.rank || sameCopy(list, goal)))) {
    const node = reader.tryOpen(list);
    if (!(node instanceof Inner)) return node && list;
    const isBelow = target < (keyed ? node.after.key : node.below.rank);
    if (!isBelow && !keyed) target -= node.below.rank;
    list = isBelow ? node.below : node.after;
  }
  return list;
}

function leafAt(reader: RecordReader, list: List, keyed: boolean, target: number): Leaf | undefined {
  const link = descend(reader, list, keyed, target);
  return link && (reader.tryOpen(link) as Leaf | undefined);
}

/** Where a frame's link would lie in the known list: at its key, or at its rank counted from either end. */
function positionsOf({ link, start, growth }: Frame, keyed: boolean): number[] {
  return keyed ? [link.key] : growth === 0 ? [start] : [start, start - growth];
}

/** A version is compared with its own earlier state, or else with the version that it was made from. */
function listsBefore(reader: RecordReader, leaf: Leaf, head: HeadLists, base?: HeadLists): readonly List[] {
  const before = leafAt(reader, base?.layer2, true, leaf.key);
  if (before?.key === leaf.key) return before.lists;
  const number = versionOf(leaf, LOCKED).base ?? Infinity;
  const origin = number < leaf.key ? leafAt(reader, head.layer2, true, number) : undefined;
  return (origin?.key === number ? origin : before)?.lists.slice(0, 1) ?? [];
}

/**
 * Yields every node and block of `head` that `base` lacks, and perhaps a few that it has. Copies count as equal only
 * at the same address. What lies under a node that cannot be opened is left out.
 */
export function* needs(reader: RecordReader, head: HeadLists, base?: HeadLists): Generator<Need> {
  const walked = new BoundedCache<string, true>(100_000);
  const stack: (Frame & { keyed: boolean })[] = [];
  const enter = (link: List, known: List, parent?: Link, keyed = (link?.key ?? 0) > 0) =>
    link && stack.push({ link, parent, start: 0, known, growth: link.rank - rankOf(known), keyed });
  for (const [index, list] of listsOf(head).entries())
    enter(list, base && listsOf(base)[index], undefined, true);

  for (let frame = stack.pop(); frame; frame = stack.pop()) {
    const { link, known, start, growth, keyed } = frame;
    const positions = positionsOf(frame, keyed);
    if (known && positions.some((at) => sameCopy(descend(reader, known, keyed, at, link), link))) continue;
    if (!keyed && link.rank >= SHARED_RANK) {
      const name = addressOf(link) + link.hash;
      if (walked.get(name)) continue;
      walked.set(name, true);
    }
    yield frame;
    const node = reader.tryOpen(link);
    if (node instanceof Inner) {
      stack.push({ link: node.after, parent: link, start: start + node.below.rank, known, growth, keyed });
      stack.push({ link: node.below, parent: link, start, known, growth, keyed });
    } else if (node?.block) {
      const { id, hash } = node.block;
      const isSame = (other?: BlockRef) => other?.id === id && other.hash === hash;
      if (!known || !positions.some((at) => isSame(leafAt(reader, known, keyed, at)?.block))) {
        yield { link, leaf: node as Need['leaf'] };
      }
    } else if (node instanceof Leaf && node.lists.length > 0) {
      const twin = node.kind === Kind.version ? undefined : leafAt(reader, known, true, node.key);
      const before =
        node.kind === Kind.version
          ? listsBefore(reader, node, head, base)
          : twin?.key === node.key
            ? twin.lists
            : [];
      for (const [index, list] of node.lists.entries()) enter(list, before.at(index), link);
    }
  }
}
