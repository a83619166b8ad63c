/** Finds versions that the head no longer leads to, because nodes of layer 2 are lost. */
import { Leaf } from '../../flexlist/node.js';
import type { Head } from '../../format/head.js';
import { Kind, type VersionNumber } from '../../format/kinds.js';
import {
  Losses,
  isInRanges,
  joinRanges,
  overlap,
  rangesOfNumbers,
  without,
  type Ranges,
} from '../../format/losses.js';
import { versionOf } from '../../format/version.js';
import { Piece, piecesIn } from '../../store/nodes/piece.js';
import { unlessDamaged } from '../../util/errors.js';
import type { Volume } from '../../volume/volume.js';
import { survivors, type KeyRange } from './survivors.js';

const PAGE_ROWS = 1024;

export interface FoundVersions {
  readonly leaves: Map<VersionNumber, Leaf>;
  /** The numbers that are still missing. Some may be of versions that were pruned. */
  readonly missing: Ranges;
}

/** Looks in earlier heads of the volume, which the owner has signed. They come newest first. */
export function findInHeads(
  volume: Volume,
  missing: Ranges,
  heads: Iterable<Head>,
): FoundVersions & { mayBePruned: boolean } {
  const leaves = new Map<VersionNumber, Leaf>();
  const hasLost = Losses.of(volume.head).ranges.versions.length > 0;
  let mayBePruned = false;
  for (const head of heads) {
    const { layer2, nextVersion } = head;
    const [wanted, { size }] = [missing, leaves];
    const isWanted = (keys: KeyRange) => overlap(wanted, keys).length > 0;
    const gaps: KeyRange[] = [[nextVersion, Infinity], ...Losses.of(head).ranges.versions];
    for (const part of survivors(volume, layer2, { lastKey: nextVersion - 1, isWanted })) {
      if (part instanceof Leaf) leaves.set(part.key, part);
      else gaps.push(part);
    }
    missing = without(
      joinRanges(gaps.flatMap((gap) => overlap(wanted, gap))),
      rangesOfNumbers(leaves.keys()),
    );
    // Taking lost versions out counts as a removal too.
    mayBePruned ||= leaves.size > size && head.removals + Number(hasLost) < volume.head.removals;
    if (missing.every(([first]) => first >= nextVersion)) break;
  }
  return { leaves, missing, mayBePruned };
}

/** Yields the pieces of every record, the newest record first. No signature covers them, so whoever could write to the store could have made them. */
export function* unsignedRecords({ store: { records } }: Volume): Generator<Piece[]> {
  const pages: number[][] = [];
  for (
    let ids = records.idsAfter(0, PAGE_ROWS);
    ids.length > 0;
    ids = records.idsAfter(ids[ids.length - 1], PAGE_ROWS)
  )
    pages.push(ids);
  for (const id of pages.flat().reverse())
    yield unlessDamaged(() => piecesIn(records.get(id) as Uint8Array, id)) ?? [];
}

/** Looks in every record, and takes the newest copy of each version. */
export function findInRecords(volume: Volume, missing: Ranges): FoundVersions {
  const { nodes } = volume;
  const leaves = new Map<VersionNumber, Leaf>();
  const isVersion = (leaf: Leaf) =>
    leaf.kind === Kind.version &&
    isInRanges(missing, leaf.key) &&
    unlessDamaged(() => nodes.open(versionOf(leaf, nodes.cipher).tree));
  for (const pieces of missing.length > 0 ? unsignedRecords(volume) : [])
    for (const { node } of pieces.flatMap(({ links }) => links).reverse())
      if (node instanceof Leaf && !leaves.has(node.key) && isVersion(node)) leaves.set(node.key, node);
  return { leaves, missing: without(missing, rangesOfNumbers(leaves.keys())) };
}
