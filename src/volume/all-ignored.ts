/** Lists the ignored files of the drive and of all its forks. */
import { ignoredTreesOf } from '../format/head.js';
import { changedPaths } from './changed-inodes.js';
import type { ReadableVolume } from './interfaces.js';
import { Tree } from './tree.js';

/** What other branches have in their ignored trees, and the one in use has not. */
export function* ignoredElsewhere({ head, nodes, names, drive }: ReadableVolume) {
  for (const { tree } of ignoredTreesOf(head))
    for (const each of tree
      ? changedPaths({ older: drive.ignored, newer: new Tree(nodes, names, tree) })
      : [])
      if (each.side === 'newer') yield each;
}

export function* allIgnored(volume: ReadableVolume) {
  yield* volume.drive.ignoredUnder('');
  yield* ignoredElsewhere(volume);
}
