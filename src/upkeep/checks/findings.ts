/** Describes damage in the terms that a user needs: which file, which versions, which bytes. */
import { IGNORED_TREE, numberedIgnoredTrees, type Sample } from '../../audit/sampler.js';
import type { Binary } from '../../encoding/bytes.js';
import type { InodeNumber, VersionNumber } from '../../format/kinds.js';
import { mergeRanges, type ByteRange } from '../../format/slice.js';
import { FlexfsError, unless } from '../../util/errors.js';
import type { ReadableVolume } from '../../volume/interfaces.js';
import { type Path, Tree } from '../../volume/tree.js';

export interface Finding {
  readonly reason: string;
  readonly first?: VersionNumber;
  last?: VersionNumber;
  readonly inode?: InodeNumber;
  readonly path?: Path;
  readonly ranges: readonly ByteRange[];
  /** True for damage in the ignored tree, which has no versions. */
  readonly isIgnored?: boolean;
  /** The fork whose ignored tree that is, unless the volume is locked. */
  readonly fork?: Binary;
  /** True for a loss that the owner has accepted. */
  readonly isAccepted?: boolean;
  /** True for damage to the store that loses nothing by itself. */
  readonly isHarmless?: boolean;
}

function ignoredTreeAt({ head }: ReadableVolume, version: VersionNumber) {
  return numberedIgnoredTrees(head).find(({ number }) => number === version);
}

/** The part of a finding that says which ignored tree it is in. */
export function inIgnoredTree(version: VersionNumber, volume?: ReadableVolume): Partial<Finding> {
  const fork = volume?.encryption.isReadable && ignoredTreeAt(volume, version)?.fork;
  return { isIgnored: true, ...(fork && { fork }) };
}

/** The path of an inode, or undefined if the volume is locked or the path cannot be read. */
export function tryPathOf(
  volume: ReadableVolume,
  version: VersionNumber,
  inode: InodeNumber,
): Path | undefined {
  const { versions, encryption } = volume;
  if (!encryption.isReadable) return undefined;
  const find = () => {
    const root = version <= IGNORED_TREE ? ignoredTreeAt(volume, version)?.tree : versions.get(version).tree;
    const tree = root && new Tree(volume.nodes, volume.names, root);
    return tree?.pathAt(tree.inode(inode).places[0]);
  };
  return unless((error) => error instanceof FlexfsError, find);
}

/**
 * One finding for each file and version that failed samples fell in. Without the volume, files have numbers
 * only.
 */
export function findingsOf(failures: readonly Sample[], volume?: ReadableVolume): Finding[] {
  const groups = new Map<string, { sample: Sample; ranges: ByteRange[] }>();
  for (const sample of failures) {
    const { version, inode, failure, offset, length } = sample;
    const key = `${version} ${inode} ${failure}`;
    const group = groups.get(key) ?? { sample, ranges: [] };
    if (offset !== undefined && length !== undefined) group.ranges.push({ offset, length });
    groups.set(key, group);
  }
  return [...groups.values()].map(({ sample: { version, inode, failure }, ranges }) => ({
    reason: failure as string,
    ...(version !== undefined && version <= IGNORED_TREE
      ? inIgnoredTree(version, volume)
      : { first: version, last: version }),
    inode,
    path:
      volume && version !== undefined && inode !== undefined ? tryPathOf(volume, version, inode) : undefined,
    ranges: mergeRanges(ranges),
  }));
}
