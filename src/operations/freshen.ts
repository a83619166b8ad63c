/**
 * Gives the present time to the files that a rollback or a switch changes beside ignored files. Build output that is ignored
 * does not go back with its sources. With their old times, `make` would take that output for up to date.
 */

import { sha256 } from '../encoding/sha256.js';
import { seal } from '../flexlist/codec.js';
import type { Link } from '../flexlist/node.js';
import { isLater } from '../format/ignored.js';
import { type Inode, isDirectory, type Time, now } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameContent, sameOwnerAndMode } from '../format/same-inodes.js';
import type { Version } from '../format/version.js';
import { DamageError } from '../util/errors.js';
import { finish } from '../util/job.js';
import {
  type InodeChange,
  changedInodes,
  displacesDirectory,
  placesOnlyIn,
} from '../volume/changed-inodes.js';
import { changedRangesInTurns } from '../volume/changed-ranges.js';
import { InodeTable } from '../volume/inode-table.js';
import type { NewVersion } from '../volume/interfaces.js';
import { Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { Context } from './context.js';

/** Above this many files, a version's changed ranges are worked out in turns too. */
const MANY_FILES = 4000;

/** Every file of `target` that differs in any way from what `shown` has at its path, with that if it is the same inode. */
function* differingFiles(
  volume: Volume,
  shown: Link,
  target: Link,
): Generator<InodeChange & { newer: Inode }> {
  const tree = new Tree(volume.nodes, volume.names, target);
  for (const change of changedInodes(volume.nodes, { older: shown, newer: target })) {
    const { older, newer } = change;
    if (!newer) continue;
    if (!isDirectory(newer)) yield { older, newer };
    else if (displacesDirectory(change))
      for (const { inode } of tree.walk(newer, ''))
        if (!isDirectory(inode)) yield { older: undefined, newer: inode };
  }
}

/** Returns the tree `target` with new times where it differs from `shown`. It yields after each file. */
export function* freshened(
  volume: Volume,
  shown: Link,
  target: Link,
): Generator<void, { tree: Link; files: number }> {
  const table = new InodeTable(volume, target, 128);
  const changed = new Map<InodeNumber, Time>();
  try {
    for (const { older, newer } of differingFiles(volume, shown, target)) {
      const isSame = older && sameContent(older, newer) && placesOnlyIn(newer, older).length === 0;
      // A time must not go back either, since the output may not have been built after an earlier rollback.
      if (!isSame) changed.set(newer.number, newer.mtime);
      else
        table.set(
          newer.number,
          sameOwnerAndMode(older, newer)
            ? { ...older, places: newer.places }
            : { ...newer, mtime: older.mtime },
        );
      yield;
    }
  } catch (error) {
    // A rollback is how users get away from a damaged tree, so the files that cannot be compared keep their times.
    if (!(error instanceof DamageError)) throw error;
  }
  // The changed files keep the order of their times, so that none of them seems newer than a source that it was older than.
  const oldestFirst = [...changed].sort(([, a], [, b]) => Number(isLater(a, b)) - Number(isLater(b, a)));
  for (const [number] of oldestFirst) {
    const time = now();
    table.set(number, { ...table.inode(number), mtime: time, ctime: time });
    yield;
  }
  const tree = table.finish() as Link;
  seal(tree, sha256);
  return { tree, files: changed.size };
}

/** Works out in turns what `target` is to become, and returns a function that finishes that once the mount is stopped. */
export async function prepareFreshened(
  { volume, job }: Pick<Context, 'volume' | 'job'>,
  target: Version,
  { shown, parent }: { shown: Version; parent: Version },
): Promise<(shownNow: Version) => Pick<NewVersion, 'tree' | 'measured'>> {
  if (!volume.ownIgnored?.count) return () => ({ tree: target.tree });
  const { tree, files } = await job.run(freshened(volume, shown.tree, target.tree));
  const trees = { older: parent.tree, newer: tree };
  const measured =
    files > MANY_FILES
      ? { changes: await changedRangesInTurns(volume.editor, trees, job), logicalBytes: target.logicalBytes }
      : undefined;
  return (shownNow) =>
    shownNow.number === shown.number
      ? { tree, measured }
      : { tree: finish(freshened(volume, shownNow.tree, target.tree)).tree };
}
