import { BoundedCache } from '../bounded-cache.js';
import { fromBinary, leadingNumber, type Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import { unlessDamaged } from '../errors.js';
import type { Place } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import type { Touches } from '../store/tables/touches.js';
import { changedInodes, displacesDirectory, placesOnlyIn, type InodeChange } from './changed-inodes.js';
import { isEditorsOwn } from './history/editor-files.js';
import { newDirectoryPaths, parentPath, type Path } from './tree.js';
import type { Versions } from './versions.js';

/** A version that changed more inodes than this is filed under the root alone. */
export const MAX_INDEXED_CHANGES = 20_000;

/** A version's parent, and the inodes that it changed unless there are too many. */
export interface KnownChanges {
  readonly parent: Version;
  readonly changes?: readonly InodeChange[];
}

/**
 * The keys of the versions that may have deleted something: anything, or something other than an editor's own file.
 * They lie above the keys of all paths.
 */
export const DELETIONS = { any: 2 ** 52, notable: 2 ** 52 + 1 };

function deletionKeysOf(changes: readonly InodeChange[] | undefined): number[] {
  if (!changes) return [DELETIONS.any, DELETIONS.notable];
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
 * Files each version under the paths that it changed and their ancestors. Moving a directory or rolling back
 * changes any number of paths in O(1), so those are filed once, as a sweep over a whole subtree.
 */
export class PathIndex {
  private readonly hashes = new BoundedCache<Path, number>(8192);
  /** Paths of the directories in `lastVersion`. */
  private directories = newDirectoryPaths();
  private lastVersion: VersionNumber | undefined;

  constructor(
    readonly touches: Touches,
    private readonly salt: Binary,
  ) {}

  /** Siblings share the top bits, so the rows of one directory lie together in the table. */
  keyOf(path: Path): number {
    return (this.hashOf(parentPath(path)) >>> 12) * 2 ** 32 + this.hashOf(path);
  }

  sweepKeyOf(path: Path): number {
    return -1 - this.keyOf(path);
  }

  /** Files up to `limit` of the versions that are not filed yet; true if there may be more. */
  catchUp(versions: Versions, limit: number): boolean {
    for (const version of versions.from(this.touches.indexed)) {
      if (limit-- === 0) return true;
      this.add(versions, version);
      this.touches.indexed = version.number + 1;
    }
    return false;
  }

  /** Files the deletions of up to `limit` of the versions that format 1 filed without them; true if there are more. */
  catchUpDeletions(versions: Versions, limit: number): boolean {
    const { touches } = this;
    for (const version of touches.deletionsFrom > 0 ? versions.from(touches.deletionsFrom - 1, true) : []) {
      if (limit-- === 0) return true;
      const parent = unlessDamaged(() => versions.parentOf(version));
      const changes = parent && unlessDamaged(() => this.changesOf(versions, parent, version));
      for (const key of deletionKeysOf(changes)) touches.add(key, version.number);
      touches.deletionsFrom = version.number;
    }
    touches.deletionsFrom = 0;
    return false;
  }

  /** Files one version. The caller may have its parent and changes at hand. */
  add(versions: Versions, version: Version, known?: KnownChanges): void {
    const filed = unlessDamaged(() => {
      const parent = known?.parent ?? versions.parentOf(version);
      if (!parent || version.base !== version.parent) return undefined;
      const changes = known ? known.changes : this.changesOf(versions, parent, version);
      return changes && { changes, keys: this.keysOf(versions, { older: parent, newer: version }, changes) };
    });
    this.lastVersion = filed && version.number;
    for (const key of filed?.keys ?? [this.sweepKeyOf('')]) this.touches.add(key, version.number);
    for (const key of deletionKeysOf(filed?.changes)) this.touches.add(key, version.number);
  }

  private changesOf(versions: Versions, parent: Version, version: Version): InodeChange[] | undefined {
    const changes: InodeChange[] = [];
    for (const change of changedInodes(versions.nodes, { older: parent.tree, newer: version.tree })) {
      if (changes.push(change) > MAX_INDEXED_CHANGES) return undefined;
    }
    return changes;
  }

  private keysOf(
    versions: Versions,
    { older, newer }: { older: Version; newer: Version },
    changes: readonly InodeChange[],
  ): Set<number> {
    if (older.number !== this.lastVersion) this.directories = newDirectoryPaths();
    const before = versions.treeOf(older, this.directories);
    if (changes.some(displacesDirectory)) this.directories = newDirectoryPaths();
    const after = versions.treeOf(newer, this.directories);
    const keys = new Set<number>();
    const seen = new Set<Path>(['']);
    const touch = (path: Path, sweep: boolean): void => {
      if (sweep) keys.add(this.sweepKeyOf(path));
      for (; !seen.has(path); path = parentPath(path)) {
        seen.add(path);
        keys.add(this.keyOf(path));
      }
    };
    for (const change of changes) {
      const sweep = displacesDirectory(change);
      for (const place of placesOnlyIn(change.older, change.newer)) touch(before.pathAt(place), sweep);
      for (const place of change.newer?.places ?? []) touch(after.pathAt(place), sweep);
    }
    return keys;
  }

  private hashOf(path: Path): number {
    let hash = this.hashes.get(path);
    if (hash === undefined)
      this.hashes.set(path, (hash = leadingNumber(sha256(fromBinary(this.salt + path)), 4)));
    return hash;
  }
}
