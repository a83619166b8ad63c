/** The keys under which the path index lists a version. */
import { type Binary, leadingNumber, fromBinary } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import type { Place } from '../../format/inode.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { type InodeChange, placesOnlyIn, displacesDirectory, type ChangedPath } from '../changed-inodes.js';
import { isEditorsOwn } from '../editor-files.js';
import { parentPath, type Path } from '../tree.js';

/** A version that changed more inodes than this is listed as if it had changed every path. */
export const MAX_INDEXED_CHANGES = 20_000;

/**
 * The keys for versions that may have deleted something: `any` for any file, and `notable` for files
 * other than editors' swap and backup files. Both lie above the keys of all paths.
 */
export const DELETIONS = { any: 2 ** 52, notable: 2 ** 52 + 1 };

function deletionKeysOf(changes: readonly InodeChange[]): number[] {
  const gone = changes.flatMap(({ older, newer }) => (newer ? [] : (older?.places ?? [])));
  if (gone.length === 0) return [];
  const slot = ({ parent, name }: Place) => `${parent}/${name}`;
  const taken = new Set(changes.flatMap(({ older, newer }) => placesOnlyIn(newer, older).map(slot)));
  const deleted = changes.some(displacesDirectory) ? gone : gone.filter((place) => !taken.has(slot(place)));
  return [
    ...(deleted.length > 0 ? [DELETIONS.any] : []),
    ...(deleted.some(({ name }) => !isEditorsOwn(name)) ? [DELETIONS.notable] : []),
  ];
}

/**
 * A version is listed under the key of each path that it changed, and of each folder above. Moving a folder or rolling back
 * changes any number of paths in O(1), so such a version gets a subtree key, which stands for every path under one folder.
 */
export class PathKeys {
  private readonly hashes = new BoundedCache<Path, number>(8192);

  constructor(private readonly salt: Binary) {}

  /** The keys of a version whose changes are not known. */
  get ofEverything(): number[] {
    return [this.ofSubtree(''), DELETIONS.any, DELETIONS.notable];
  }

  /** Siblings share the top bits of their keys, so one folder's rows lie together in the table. */
  ofPath(path: Path): number {
    return (this.hashOf(parentPath(path)) >>> 12) * 2 ** 32 + this.hashOf(path);
  }

  ofSubtree(path: Path): number {
    return -1 - this.ofPath(path);
  }

  ofChanges(inodes: readonly InodeChange[], paths: readonly ChangedPath[]): number[] {
    const keys = new Set(deletionKeysOf(inodes));
    const seen = new Set<Path>(['']);
    for (const { side, path, change, isOneSided } of paths) {
      if (side === 'older' && !isOneSided) continue;
      if (displacesDirectory(change)) keys.add(this.ofSubtree(path));
      for (let each = path; !seen.has(each); each = parentPath(each)) {
        seen.add(each);
        keys.add(this.ofPath(each));
      }
    }
    return [...keys];
  }

  private hashOf(path: Path): number {
    let hash = this.hashes.get(path);
    if (hash === undefined)
      this.hashes.set(path, (hash = leadingNumber(sha256(fromBinary(this.salt + path)), 4)));
    return hash;
  }
}
