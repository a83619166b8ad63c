/**
 * Lists the nodes and blocks that one head refers to and an earlier head, the base, does not. Push, pull and
 * repair use this walk, as do the server's check of a push and the garbage collection of a bucket.
 *
 * The walk goes down each list of the head beside a "known" list: a similar one whose contents the base has
 * or the walk covers elsewhere, such as the same file in the version before. A subtree that the known list
 * also holds is skipped, so the cost follows the size of the difference and not of the volume.
 *
 * A "keyed" list (layer 2, an inode table, a directory) is searched by key. Other lists, such as a file's,
 * are searched by rank.
 */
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
import { detailsOf, versionOf } from '../format/version.js';
import type { RecordReader } from '../store/nodes/record-reader.js';
import type { IdLimits } from '../store/rows.js';
import { BoundedCache } from '../util/bounded-cache.js';

/**
 * A node or a block that the head needs.
 *
 * Without `leaf`, the need is the node at `link`, and `parent` is the node that points to it. The walk opens
 * the node only after yielding it, so the caller can fetch its record first. With `leaf`, the need is that
 * leaf's block, and `link` points to the leaf.
 */
export interface Need {
  readonly link: Link;
  readonly parent?: Link;
  readonly leaf?: Leaf & { readonly block: BlockRef };
}

/** A subtree that is waiting to be walked. */
interface Frame extends Need {
  /** The rank at which the subtree starts in its list. In a file, that is a byte offset. */
  readonly start: number;
  /** The known list to look for the subtree in, or undefined if there is none. */
  readonly known: List;
  /** The rank of the subtree's whole list, minus the rank of `known`. */
  readonly growth: number;
}

/** For a base whose copy has other rows than the head's under some ids: a reader of that copy, and the lowest of those ids. */
export interface Replaced {
  readonly reader: RecordReader;
  readonly from: IdLimits;
}

/**
 * Subtrees of a file with at least this many bytes are remembered, so that one which several copies of a file
 * share is walked only once.
 */
const SHARED_RANK = 2 ** 18;

/**
 * Descends `list` toward `target`, which is a key if `keyed` and otherwise a rank. Returns the link to the
 * leaf there, or undefined if a node on the way cannot be opened.
 *
 * With `goal`, the descent stops early: at `goal` itself, or at a node too old or too small to contain it. A
 * child is never in a newer record than its parent, and never has a larger rank.
 */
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

/**
 * The positions at which the known list may hold a frame's subtree. In a keyed list that is its key. In a
 * file it is the same offset from the start (for data before an edit) or from the end (for data after one).
 */
function positionsOf({ link, start, growth }: Frame, keyed: boolean): number[] {
  return keyed ? [link.key] : growth === 0 ? [start] : [start, start - growth];
}

/**
 * Chooses the known lists for a version's leaf. If `base` has the same version, they are its lists there.
 * Otherwise only the inode table has a known list: that of the version which this one was made from, or
 * failing that, of the nearest version in `base`.
 */
function listsBefore(reader: RecordReader, leaf: Leaf, head: HeadLists, base?: HeadLists): readonly List[] {
  const before = leafAt(reader, base?.layer2, true, leaf.key);
  // Two machines give one number to different versions, until they merge.
  if (before?.key === leaf.key && detailsOf(before) === detailsOf(leaf)) return before.lists;
  const number = versionOf(leaf, LOCKED).base ?? Infinity;
  const origin = number < leaf.key ? leafAt(reader, head.layer2, true, number) : undefined;
  return (origin?.key === number ? origin : before)?.lists.slice(0, 1) ?? [];
}

/** Chooses the known lists for an entry of the undo log: each of its ignored trees is compared with the one before. */
function statesBefore(reader: RecordReader, leaf: Leaf, head: HeadLists, base?: HeadLists): readonly List[] {
  const previous = leafAt(reader, head.undoLog?.entries, true, leaf.key - 1);
  return [
    previous && previous.key < leaf.key ? previous.lists[1] : (base ?? head).ignored?.tree,
    leaf.lists[0],
  ];
}

/** Chooses the known lists for a leaf that its own list's known one lacks. */
function similarLists(reader: RecordReader, leaf: Leaf, head: HeadLists, base?: HeadLists): readonly List[] {
  if (leaf.kind === Kind.version) return listsBefore(reader, leaf, head, base);
  if (leaf.kind === Kind.undo) return statesBefore(reader, leaf, head, base);
  return leaf.kind === Kind.base ? [head.ignored?.tree] : [];
}

/**
 * Yields every node and block of `head` that `base` lacks, and perhaps a few that it has. Without `base`, it
 * yields all that `head` refers to.
 *
 * Two copies of a node count as equal only if they have the same address as well as the same hash. A node
 * that cannot be opened is yielded, but its descendants are not.
 */
export function* needs(
  reader: RecordReader,
  head: HeadLists,
  base?: HeadLists,
  replaced?: Replaced,
): Generator<Need> {
  const walked = new BoundedCache<string, true>(100_000);
  const stack: (Frame & { keyed: boolean; old: Replaced | undefined })[] = [];
  const enter = (
    link: List,
    known: List,
    old: Replaced | undefined,
    parent?: Link,
    keyed = !parent || (link?.key ?? 0) > 0,
  ) => link && stack.push({ link, parent, start: 0, known, growth: link.rank - rankOf(known), keyed, old });
  // A fork's ignored tree is compared with its earlier state. A new fork's is compared with the shared one, which it has begun as.
  for (const { line, ignored } of head.branches) {
    const before = base?.branches.find((each) => each.line === line)?.ignored;
    enter(ignored?.tree, (before ?? head.ignored)?.tree, before && replaced);
  }
  for (const { fork, tree } of head.local ?? [])
    enter(tree, (base?.local?.find((each) => each.fork === fork) ?? head.ignored)?.tree, undefined);
  const [lists, knownLists] = [head, base].map((each) =>
    each ? listsOf({ ...each, branches: [], local: [] }) : [],
  );
  for (const [index, list] of lists.entries()) enter(list, knownLists.at(index), replaced);

  for (let frame = stack.pop(); frame; frame = stack.pop()) {
    const { link, known, start, growth, keyed, old } = frame;
    const [positions, knownReader] = [positionsOf(frame, keyed), old?.reader ?? reader];
    // Skip a subtree that the known list holds too.
    const mayBeKnown = known && link.record < (old?.from.records ?? Infinity);
    if (mayBeKnown && positions.some((at) => sameCopy(descend(knownReader, known, keyed, at, link), link)))
      continue;
    if (!keyed && link.rank >= SHARED_RANK) {
      const name = addressOf(link) + link.hash;
      if (walked.get(name)) continue;
      walked.set(name, true);
    }
    yield frame;
    const node = reader.tryOpen(link);
    if (node instanceof Inner) {
      stack.push({
        link: node.after,
        parent: link,
        start: start + node.below.rank,
        known,
        growth,
        keyed,
        old,
      });
      stack.push({ link: node.below, parent: link, start, known, growth, keyed, old });
    } else if (node?.block) {
      const { id, hash } = node.block;
      const isSame = (other?: BlockRef) => other?.id === id && other.hash === hash;
      const isReplaced = id >= (old?.from.blocks ?? Infinity);
      if (
        !known ||
        isReplaced ||
        !positions.some((at) => isSame(leafAt(knownReader, known, keyed, at)?.block))
      ) {
        yield { link, leaf: node as Need['leaf'] };
      }
    } else if (node instanceof Leaf && node.lists.length > 0) {
      // The leaf holds lists of its own, as a version or an inode does. Pair each with a known list.
      const knownLeaf = node.kind === Kind.version ? undefined : leafAt(knownReader, known, true, node.key);
      const isPaired = knownLeaf?.key === node.key;
      const before = isPaired
        ? knownLeaf.lists
        : similarLists(reader, node, head, replaced ? undefined : base);
      for (const [index, list] of node.lists.entries())
        enter(list, before.at(index), isPaired ? old : undefined, link);
    }
  }
}

/** True if the node is in the same piece as its parent, and so was loaded with it. */
export function isInParentsPiece(link: Link, parent: Link | undefined): boolean {
  return parent?.record === link.record && parent.offset < link.offset;
}
