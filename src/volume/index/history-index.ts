import type { Binary } from '../../encoding/bytes.js';
import { changedLeaves } from '../../flexlist/diff.js';
import { Link, sameList } from '../../flexlist/node.js';
import type { VersionNumber } from '../../format/kinds.js';
import { versionOf, type Version } from '../../format/version.js';
import type { PathTable } from '../../store/tables/path-table.js';
import { unlessDamaged, describeError } from '../../util/errors.js';
import { Job, percent } from '../../util/job.js';
import { displacesDirectory, changedPaths, type InodeChange, changedInodes } from '../changed-inodes.js';
import { newDirectoryPaths, parentPath, type DirectoryPaths, type Path } from '../tree.js';
import type { Versions } from '../versions.js';
import { ChangeIndex, type IndexHost, type Step, stepFromParent } from './change-index.js';
import { PathKeys, DELETIONS, MAX_INDEXED_CHANGES } from './path-keys.js';

/** How many versions are indexed in one step when the index has fallen behind. */
const CATCH_UP = 16;

/** What one version has changed, in the forms that the two tables take. */
export interface PathDelta {
  readonly version: VersionNumber;
  readonly keys: readonly number[];
  /** Its step of the change index, if that was cheap to work out. */
  readonly step?: Binary;
}

/** Where a listing of versions starts, and its direction. It leaves out `beyond` itself. */
export interface Direction {
  readonly beyond: number;
  readonly backward: boolean;
}

/**
 * Makes history quick to read. It has two tables: the path index lists the versions that changed each path, and the change
 * index the paths that each version changed. Both can be worked out from the versions, and both notice their own damage.
 * Where one is damaged or behind, readers compare trees, so its state never changes an answer.
 */
export class HistoryIndex {
  private readonly table: PathTable;
  private readonly keys: PathKeys;
  private readonly changes: ChangeIndex;
  /** The paths of folders in the tree that was indexed last, which the next version's parent usually has. */
  private folders: { tree?: Binary; paths: DirectoryPaths } = { paths: newDirectoryPaths() };

  constructor(private readonly host: IndexHost) {
    this.table = host.store.paths;
    this.keys = new PathKeys(host.encryption.nameSalt);
    this.changes = new ChangeIndex(host);
  }

  /** True if some versions are not indexed, as after a pull, a crash or an upgrade. Ask it only while no committer is at work. */
  get isBehind(): boolean {
    return (this.isKept && this.table.indexed < this.host.head.nextVersion) || this.changes.needsRefresh;
  }

  private get isKept(): boolean {
    const { store, encryption, isDraft } = this.host;
    return !isDraft && store.isWritable && store.mode.keepsPathIndex && encryption.isReadable;
  }

  /** The steps of a row of the change index, or undefined if they have to be worked out from the trees. */
  stepsIn(row: number): Step[] | undefined {
    return this.changes.read(row);
  }

  /** Yields the versions that may have changed a path, nearest first. The flag is true if it is certain that one did. */
  *versionsChanging(
    versions: Versions,
    path: Path,
    direction: Direction,
  ): Generator<[VersionNumber, boolean]> {
    const { keys, table } = this;
    const subtrees = [keys.ofSubtree('')];
    for (let above = path; above !== ''; above = parentPath(above)) subtrees.push(keys.ofSubtree(above));
    for (const [number, isOnlyFirst] of this.listedUnder(
      versions,
      [keys.ofPath(path), ...subtrees],
      direction,
    ))
      yield [number, isOnlyFirst && !table.isDamaged];
  }

  /** Yields the versions before `beyond` that may have deleted something, newest first. */
  *versionsDeleting(
    versions: Versions,
    kind: keyof typeof DELETIONS,
    beyond: number,
  ): Generator<VersionNumber> {
    for (const [number] of this.listedUnder(versions, [DELETIONS[kind]], { beyond, backward: true }))
      yield number;
  }

  /** Writes the pending rows, so that queries see them, including those of other processes. */
  publish(): void {
    this.table.flush();
  }

  /** Drops the pending rows. Call it when another thread has written to the index. */
  reload(): void {
    this.table.reload();
  }

  /**
   * The delta of a version that a transaction has just made, after `earlier` others. It is undefined if the index is behind,
   * since versions are indexed in order.
   */
  deltaOfNew(versions: Versions, version: Version, known: Known, earlier: number): PathDelta | undefined {
    if (!this.isKept || this.table.indexed + earlier !== version.number) return undefined;
    return this.withoutFailing(() => this.deltaOf(versions, version, known));
  }

  /** Takes in the versions from `first` on, which have just been committed. It never throws, since a save must not fail for its index. */
  add(deltas: readonly PathDelta[], first: VersionNumber): void {
    const { nextVersion } = this.host.head;
    if (!this.isKept || first === nextVersion) return;
    this.withoutFailing(() => {
      // A write that failed meanwhile may have set the table back.
      for (const delta of deltas) if (delta.version === this.table.indexed) this.take(delta);
      this.catchUpBy(CATCH_UP * (nextVersion - first - deltas.length));
      this.changes.fill(first, nextVersion);
    });
  }

  /** Indexes all that is not indexed yet. */
  async catchUp(job: Job): Promise<void> {
    const { table, changes, host } = this;
    job.setProgress(() => `Indexing versions: ${percent(table.indexed, host.head.nextVersion)}`);
    for (let from = -1; this.isKept && from < table.indexed;) {
      from = table.indexed;
      this.catchUpBy(CATCH_UP);
      changes.fill(from, table.indexed);
      table.flushIfFull();
      if (job.shouldYield) await job.yield();
    }
    this.publish();
    if (changes.needsRefresh) await changes.refresh(job);
  }

  /** Call before a head is stored in which old versions differ. `versions` are the new ones. */
  prepareForRewrite(layer2: { older: Link; newer: Link }, versions: Versions): void {
    if (!this.isKept) return;
    const { nodes } = versions;
    let firstReparented = Infinity;
    const firstOutdated = (): VersionNumber | 'none' => {
      for (const { older, newer } of changedLeaves(nodes, layer2)) {
        if (!newer || newer.key >= this.table.indexed) continue;
        if (!sameList(older?.lists[0], newer.lists[0])) return newer.key;
        firstReparented = Math.min(firstReparented, newer.key);
        // A version with a new parent has changed more paths than before, so its old rows can stay.
        this.table.add(newer.key, this.deltaOf(versions, versionOf(newer, nodes.cipher)).keys);
      }
      return 'none';
    };
    const first = unlessDamaged(firstOutdated) ?? 0;
    if (!this.table.flush()) this.table.rewindTo(firstReparented);
    if (first !== 'none') this.dropFrom(first);
  }

  /** Forgets the versions from `first` on. */
  dropFrom(first: VersionNumber): void {
    this.table.dropFrom(first);
    this.changes.forgetNotes();
  }

  /** The rows that list a version, as [key, version, ...], and perhaps more. Its parent must be the one that it was made with. */
  rowsOf(versions: Versions, version: Version): number[] {
    const keys = this.isKept ? [...this.deltaOf(versions, version).keys, ...this.keys.ofEverything] : [];
    return keys.flatMap((key) => [key, version.number]);
  }

  /** As `dropFrom`, for a caller that has the `rowsOf` all those versions. Its time does not grow with the table. */
  dropRowsFrom(first: VersionNumber, rows: readonly number[]): void {
    this.table.rewindTo(first);
    this.table.remove(rows);
    this.changes.forgetNotes();
  }

  /** Catches up, and removes all that the tables hold of versions that have been removed or rewritten. */
  async sweep(job: Job): Promise<void> {
    const { host } = this;
    await this.catchUp(job);
    job.setProgress(() => 'Tidying the indexes');
    if (host.versions.count < host.head.nextVersion || this.table.written === 0)
      await job.run(this.table.sweep((number) => host.versions.has(number)));
    await this.changes.refresh(job);
  }

  /** Merges the versions under some keys with those that are not indexed. The flag is true if only the first key has one. */
  private *listedUnder(
    versions: Versions,
    keys: readonly number[],
    { beyond, backward }: Direction,
  ): Generator<[VersionNumber, boolean]> {
    const written = this.host.isDraft ? 0 : this.table.written;
    function* unindexed(): Generator<VersionNumber, undefined> {
      for (const { number } of versions.from(
        backward ? beyond - 1 : Math.max(beyond + 1, written),
        backward,
      )) {
        if (number < written) return;
        yield number;
      }
    }
    const runs = [...keys.map((key) => this.table.versions(key, { beyond, backward, written })), unindexed()];
    const heads = runs.map((run) => run.next().value);
    for (;;) {
      const live = heads.filter((head) => head !== undefined);
      if (live.length === 0) return;
      const number = backward ? Math.max(...live) : Math.min(...live);
      yield [number, heads.lastIndexOf(number) === 0];
      for (let i = 0; i < runs.length; i++) if (heads[i] === number) heads[i] = runs[i].next().value;
    }
  }

  private withoutFailing<Result>(work: () => Result): Result | undefined {
    try {
      return work();
    } catch (error) {
      return void this.host.store.warn(`cannot index the latest versions: ${describeError(error)}`);
    }
  }

  private take({ version, keys, step }: PathDelta): void {
    this.table.add(version, keys);
    if (step) this.changes.note(version, step);
  }

  private catchUpBy(count: number): void {
    const { versions } = this.host;
    for (const version of count > 0 ? versions.from(this.table.indexed) : []) {
      this.take(this.deltaOf(versions, version));
      if (--count === 0) return;
    }
  }

  /** `known` saves a diff. */
  private deltaOf(versions: Versions, version: Version, known?: Known): PathDelta {
    const { number } = version;
    const delta = unlessDamaged(() => {
      const parent = known?.parent ?? versions.parentOf(version);
      if (!parent || version.base !== version.parent) return undefined;
      const inodes = known ? known.inodes : fewChangedInodes(versions, parent, version);
      if (!inodes) return undefined;
      const before = this.folders.tree === parent.tree.hash ? this.folders.paths : newDirectoryPaths();
      this.folders = {
        tree: version.tree.hash,
        paths: inodes.some(displacesDirectory) ? newDirectoryPaths() : before,
      };
      const trees = {
        older: versions.treeOf(parent, before),
        newer: versions.treeOf(version, this.folders.paths),
      };
      const paths = [...changedPaths(trees, inodes)];
      const step = parent.number === number - 1 ? stepFromParent(number, trees, paths) : undefined;
      return { version: number, keys: this.keys.ofChanges(inodes, paths), step };
    });
    return delta ?? { version: number, keys: this.keys.ofEverything };
  }
}

/** A version's parent, and the inodes that it changed unless they are too many. */
interface Known {
  readonly parent: Version;
  readonly inodes?: readonly InodeChange[];
}

function fewChangedInodes({ nodes }: Versions, older: Version, newer: Version): InodeChange[] | undefined {
  const changes: InodeChange[] = [];
  for (const change of changedInodes(nodes, { older: older.tree, newer: newer.tree }))
    if (changes.push(change) > MAX_INDEXED_CHANGES) return undefined;
  return changes;
}
