import { fromBinary, leadingNumber, type Binary } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import type { Head } from '../../format/head.js';
import type { Place } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import type { PathTable } from '../../store/tables/path-table.js';
import { BoundedCache } from '../../util/bounded-cache.js';
import { describeError, unlessDamaged, type Warn } from '../../util/errors.js';
import { percent, type Job } from '../../util/job.js';
import { changedInodes, displacesDirectory, placesOnlyIn, type InodeChange } from '../changed-inodes.js';
import { isEditorsOwn } from '../editor-files.js';
import { newDirectoryPaths, parentPath, type Path } from '../tree.js';
import type { Versions } from '../versions.js';
import type { ChangeIndex } from './change-index.js';

/** A version that changed more inodes than this is indexed as one sweep over the whole tree. */
export const MAX_INDEXED_CHANGES = 20_000;

/** How many versions are indexed in one step when the index has fallen behind. */
const CATCH_UP = 16;

/** A version's parent, and the inodes that it changed unless there are too many. */
export interface KnownChanges {
  readonly parent: Version;
  readonly changes?: readonly InodeChange[];
}

/**
 * The index keys for versions that may have deleted something: `any` for any file, and `notable` for files
 * other than editors' swap and backup files. Both lie above the keys of all paths.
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
 * The path index, which maps a path to the versions that changed it or something under it. Moving a directory
 * or rolling back changes any number of paths in O(1), so such a version gets a sweep: one entry that stands
 * for every path in a subtree.
 */
export class PathIndex {
  private readonly hashes = new BoundedCache<Path, number>(8192);
  /** Paths of the directories in `lastVersion`. */
  private directories = newDirectoryPaths();
  private lastVersion: VersionNumber | undefined;

  /** If `isKept` is false, no version is indexed, and queries compare trees instead. */
  constructor(
    private readonly table: PathTable,
    private readonly salt: Binary,
    private readonly options: {
      readonly isKept: boolean;
      readonly warn: Warn;
      readonly changeIndex: ChangeIndex;
    },
  ) {}

  /** The first version that `versionsUnder` does not know. */
  get indexed(): VersionNumber {
    return this.table.written;
  }

  /** True if `versionsUnder` has met damage, and so yields versions that are not under the key too. */
  get isDamaged(): boolean {
    return this.table.isDamaged;
  }

  /** The first version whose deletions are indexed under `DELETIONS`. */
  get deletionsFrom(): VersionNumber {
    return this.table.deletionsFrom;
  }

  /** The versions indexed under a key that come after `from`, or before it if `backward`. Nearest first. */
  versionsUnder(key: number, from: number, backward: boolean): Generator<VersionNumber, undefined> {
    return this.table.versions(key, from, backward);
  }

  /** Writes the pending entries, so that queries see them, including those of other processes. */
  publish(): void {
    this.table.flush();
  }

  /**
   * The index key of a path. Siblings share the top bits, so one directory's rows lie together in the table.
   */
  keyOf(path: Path): number {
    return (this.hashOf(parentPath(path)) >>> 12) * 2 ** 32 + this.hashOf(path);
  }

  sweepKeyOf(path: Path): number {
    return -1 - this.keyOf(path);
  }

  /**
   * Indexes a version that has just been made. It never throws, since the save must not fail for its index.
   */
  addCommitted(versions: Versions, version: Version, known?: KnownChanges): void {
    const { table, options } = this;
    if (!options.isKept) return;
    try {
      if (table.indexed !== version.number) return void this.catchUp(versions);
      this.add(versions, version, known);
      table.advance({ indexed: version.number + 1 });
    } catch (error) {
      options.warn(`cannot index version ${version.number}: ${describeError(error)}`);
    }
  }

  /** Indexes all the versions that are not indexed yet, as after a pull. `onAdded` is told each time that it has got further. */
  async addAll(
    volume: { readonly versions: Versions; readonly head: Head },
    job: Job,
    onAdded: (from: VersionNumber, to: VersionNumber) => void,
  ): Promise<void> {
    if (!this.options.isKept) return;
    job.setProgress(() => `Indexing versions: ${percent(this.table.indexed, volume.head.nextVersion)}`);
    for (let hasMore = true; hasMore;) {
      const from = this.table.indexed;
      hasMore = this.catchUp(volume.versions);
      onAdded(from, this.table.indexed);
      this.table.flushIfFull();
      if (job.shouldYield) await job.yield();
    }
    this.publish();
  }

  /** Forgets the versions from `first` on, whose trees are about to be replaced. */
  dropFrom(first: VersionNumber): void {
    this.lastVersion = undefined;
    if (this.options.isKept) this.table.dropFrom(first);
  }

  /** Reindexes versions whose parents a prune is about to change, and writes the entries at once. */
  addAgain(versions: Versions, changed: readonly Version[]): void {
    if (this.options.isKept) for (const version of changed) this.add(versions, version);
    this.publish();
  }

  /**
   * Indexes the deletions of a few of the versions that format 1 indexed without them. True if more are left.
   */
  catchUpDeletions(versions: Versions): boolean {
    const { table } = this;
    if (!this.options.isKept || table.deletionsFrom === 0) return false;
    table.flushIfFull();
    let left = CATCH_UP;
    for (const version of versions.from(table.deletionsFrom - 1, true)) {
      if (left-- === 0) return true;
      const parent = unlessDamaged(() => versions.parentOf(version));
      const changes = parent && unlessDamaged(() => this.changesOf(versions, parent, version));
      for (const key of deletionKeysOf(changes)) table.add(key, version.number);
      table.advance({ deletionsFrom: version.number });
    }
    table.advance({ deletionsFrom: 0 });
    this.publish();
    return false;
  }

  /** Indexes a few of the versions that are not indexed yet. True if more may be left. */
  private catchUp(versions: Versions): boolean {
    let left = CATCH_UP;
    for (const version of versions.from(this.table.indexed)) {
      if (left-- === 0) return true;
      this.add(versions, version);
      this.table.advance({ indexed: version.number + 1 });
    }
    return false;
  }

  /** Indexes one version. `known` saves a diff if the caller already has the parent and the changes. */
  private add(versions: Versions, version: Version, known?: KnownChanges): void {
    const filed = unlessDamaged(() => {
      const parent = known?.parent ?? versions.parentOf(version);
      if (!parent || version.base !== version.parent) return undefined;
      const changes = known ? known.changes : this.changesOf(versions, parent, version);
      return changes && { changes, keys: this.keysOf(versions, { older: parent, newer: version }, changes) };
    });
    this.lastVersion = filed && version.number;
    for (const key of filed?.keys ?? [this.sweepKeyOf('')]) this.table.add(key, version.number);
    for (const key of deletionKeysOf(filed?.changes)) this.table.add(key, version.number);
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
    this.options.changeIndex.note(older, newer, { older: before, newer: after }, changes);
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
