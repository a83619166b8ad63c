/**
 * The marks that a version keeps of the files and folders that it moved into the ignored tree (departures), or out of it. History
 * cannot follow those there, and without a mark they would look deleted, or new.
 */
import { fromBinary, type Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { ROOT, samePlace, type Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { rangesOfNumbers } from '../format/losses.js';
import type { Departure, Version } from '../format/version.js';
import type { InodeChange } from './changed-inodes.js';
import type { Drive } from './drive.js';
import { isBackupOf } from './editor-files.js';
import type { ReadableVolume } from './interfaces.js';
import { splitPath, type Path, type Tree } from './tree.js';

const NAME_HASH_BYTES = 6;

/** A short hash of each name of a path. It tells whether one path lies under another, and leaves no name behind after a purge. */
function pathKey(path: Path): Binary {
  return splitPath(path)
    .map((name) => sha256(fromBinary(name)).slice(0, NAME_HASH_BYTES))
    .join('');
}

/**
 * The marks for the `changes` between two drives. A file needs no departure if it has left with its folder, or if it has kept
 * its path, since the rules then show that it is ignored.
 */
export function marksAmong(
  changes: Iterable<InodeChange>,
  before: Drive,
  after: Drive,
): Pick<Version, 'departures' | 'unignored'> {
  const [departures, unignored]: [Departure[], InodeNumber[]] = [[], []];
  const trees = { older: before.versioned, newer: after.versioned, ignored: after.ignored };
  const wasIgnored = ({ number, places }: Inode) =>
    before.ignored?.find(number) ?? places.some((place) => before.ignored?.at(place));
  for (const { older, newer } of changes) {
    if (newer && !older && wasIgnored(newer)) unignored.push(newer.number);
    if (!older || newer || !trees.ignored) continue;
    for (const place of trees.ignored.find(older.number)?.places ?? []) {
      if (older.places.some((each) => samePlace(each, place)) && !trees.newer.find(place.parent)) continue;
      const path = trees.ignored.pathAt(place);
      if (older.places.some((each) => trees.older.pathAt(each) === path)) continue;
      const isBackup = older.places.some((each) => isBackupOf(place, each));
      departures.push({ inode: older.number, to: isBackup ? '' : pathKey(path) });
    }
  }
  return {
    departures: departures.length > 0 ? departures : undefined,
    unignored: unignored.length > 0 ? rangesOfNumbers(unignored) : undefined,
  };
}

/** The departures with which an inode of `tree` has left: its own, and those of the folders above it. */
export function departuresOf(
  departures: readonly Departure[],
  tree: Tree,
  { number, places }: Inode,
): Departure[] {
  const above = number === ROOT ? [] : places.map(({ parent }) => tree.inode(parent));
  return [
    ...departures.filter(({ inode }) => inode === number),
    ...above.flatMap((folder) => departuresOf(departures, tree, folder)),
  ];
}

/** The inodes that any version has moved to one of some ignored paths, or under one, even if they are no longer there. */
export function* inodesMovedTo({ versions }: ReadableVolume, paths: readonly Path[]): Generator<InodeNumber> {
  const keys = paths.map(pathKey);
  for (const version of versions.from(0)) {
    for (const { inode, to } of version.departures ?? []) {
      if (to === '' || !keys.some((key) => key.startsWith(to) || to.startsWith(key))) continue;
      const tree = versions.treeOf(versions.parentOf(version) ?? version);
      const top = tree.find(inode);
      for (const entry of top ? tree.walk(top, '') : []) {
        const moved = to + pathKey(entry.path);
        // What the version has moved out of the folder has not left with it.
        if (keys.some((key) => moved.startsWith(key)) && !versions.treeOf(version).find(entry.inode.number))
          yield entry.inode.number;
      }
    }
  }
}
