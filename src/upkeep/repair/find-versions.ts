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
import { piecesIn } from '../../store/nodes/piece.js';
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

/** Looks in every record. No signature covers what this finds, so whoever could write to the store could have made it. */
export function findInRecords({ store, nodes }: Volume, missing: Ranges): FoundVersions {
  const leaves = new Map<VersionNumber, Leaf>();
  const isVersion = (leaf: Leaf) =>
    leaf.kind === Kind.version &&
    isInRanges(missing, leaf.key) &&
    unlessDamaged(() => nodes.open(versionOf(leaf, nodes.cipher).tree));
  const page = (after: number) => (missing.length > 0 ? store.records.idsAfter(after, PAGE_ROWS) : []);
  for (let ids = page(0); ids.length > 0; ids = page(ids[ids.length - 1])) {
    for (const id of ids) {
      for (const { links } of piecesIn(store.records.get(id) as Uint8Array, id) ?? [])
        for (const { node } of links) if (node instanceof Leaf && isVersion(node)) leaves.set(node.key, node);
    }
  }
  return { leaves, missing: without(missing, rangesOfNumbers(leaves.keys())) };
}
