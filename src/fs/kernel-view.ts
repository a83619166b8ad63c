import type { List } from '../flexlist/node.js';
import type { LeafSource } from '../format/cipher.js';
import { isDirectory, type Place, ROOT } from '../format/inode.js';
import { isUnreadable, unless } from '../util/errors.js';
import { changedInodes, type InodeChange, placesOnlyIn } from '../volume/changed-inodes.js';
import { parentPath, type Path } from '../volume/tree.js';
import { isRefusal } from './errno.js';
import { ReferenceCounts } from './reference-counts.js';
import { type Attributes, isLive, type KernelCache, type NodeId } from './types.js';

/**
 * With fewer changed inodes than this, each is invalidated on its own and the rest of the kernel's cache
 * stays valid. A larger change invalidates everything.
 */
const FEW_CHANGES = 256;
/** How many nodes are invalidated in one call to the driver. */
const BATCH = 4096;

/** The limit on the inodes that get an inotify event. A larger change also raises one event for the top folder. */
const MAX_ANNOUNCED = 1000;

type Trees = { readonly older: List; readonly newer: List };

function* changesIn(source: LeafSource, trees: readonly Trees[]): Generator<InodeChange> {
  for (const pair of trees) yield* changedInodes(source, pair);
}

/**
 * Tracks which nodes the kernel holds, and invalidates its caches when the tree changes without a request
 * from the kernel, as in a rollback, restore or pull.
 *
 * The kernel caches names (the results of lookups), attributes and file data. It counts one reference to a
 * node for each lookup that we answer, and returns those references with `forget`. Only a node that still has
 * references can be in its caches.
 */
export class KernelView {
  /** The kernel's reference count for each node: the lookups that it has not yet forgotten. */
  private readonly lookups = new ReferenceCounts();
  /**
   * The directories in `lookups`, apart from those under `.versions`. The most recently looked up is last.
   */
  private readonly directories = new Set<NodeId>();
  /**
   * The nodes that have been opened, and so have had their cached data dropped, since the last large change
   * of the tree. Undefined until there has been such a change.
   */
  private refreshed: Set<NodeId> | undefined;

  /** Without `kernelCache`, the filesystem is used directly and not through a mount. */
  constructor(private readonly kernelCache?: KernelCache) {}

  get isAttached(): boolean {
    return this.cache !== undefined;
  }

  private get cache(): KernelCache | undefined {
    return this.kernelCache?.isAttached ? this.kernelCache : undefined;
  }

  /** Makes the kernel drop its cache of these nodes and names. Returns undefined if nothing is mounted. */
  invalidate(nodes: readonly NodeId[], names: readonly Place[] = []): Promise<void> | undefined {
    return this.cache?.invalidate(nodes, names);
  }

  /** True if the kernel holds a reference to the node. It always holds the root. */
  knows(node: NodeId): boolean {
    return node === ROOT || this.lookups.has(node);
  }

  /** Counts one more kernel reference to a node whose attributes are about to be sent in a reply. */
  handOut(attributes: Attributes): Attributes {
    const { node } = attributes;
    this.lookups.add(node);
    if (isLive(node) && isDirectory(attributes)) {
      this.directories.delete(node);
      this.directories.add(node);
    }
    return attributes;
  }

  /** Drops `count` of the kernel's references to a node. Returns true if none is left. */
  forget(node: NodeId, count: number): boolean {
    if (!this.lookups.drop(node, count)) return false;
    this.directories.delete(node);
    this.refreshed?.delete(node);
    return true;
  }

  /**
   * Whether an open of the node may keep the data that the kernel has cached. False for the first open of a
   * live node after a large change. The kernel then drops the data, so later opens may keep it again.
   */
  keepsCache(node: NodeId): boolean {
    if (!this.refreshed || !isLive(node) || this.refreshed.has(node)) return true;
    this.refreshed.add(node);
    return false;
  }

  /**
   * Invalidates the kernel's caches after each tree `older` has been replaced by its `newer`. `open` lists the
   * nodes that have open handles. Resolves once no lookup can return anything from the older tree.
   *
   * A small change invalidates only what differs. A large one expires all cached names at once, so the wait
   * does not grow with the size of the change. Where the driver cannot do that, as before Linux 6.16, the
   * whole difference is invalidated in batches.
   */
  async treeChanged(source: LeafSource, trees: readonly Trees[], open: NodeId[]): Promise<void> {
    const { cache } = this;
    if (!cache) return;
    const few = this.staleAfter(source, trees, FEW_CHANGES).next().value;
    if (few?.complete) return cache.invalidate([ROOT, ...few.nodes, ...open], few.names);

    this.refreshed = new Set();
    // Expiring names does not refresh open files or working directories, because they are not looked up
    // again. So those nodes are invalidated too. Recently used directories go first, since they are the
    // likeliest to be working directories.
    const directories = [...this.directories].reverse();
    if (!(await cache.expireAllNames())) {
      for (const { nodes, names } of this.staleAfter(source, trees, BATCH))
        await cache.invalidate(nodes, names);
    }
    await cache.invalidate([ROOT, ...open, ...directories.slice(0, BATCH)], []);
    void this.invalidateRest(directories.slice(BATCH));
  }

  /**
   * Raises inotify events after `treeChanged`: for each changed or new file, and for each folder that lost a name. Inodes that
   * the kernel does not hold are skipped, because a watch would have kept its inode in the kernel.
   */
  async announce(source: LeafSource, trees: readonly Trees[], pathAt: (place: Place) => Path): Promise<void> {
    const { cache } = this;
    if (!cache?.announce) return;
    const paths = new Set<Path>();
    const add = (place: Place) => unless(isRefusal, () => paths.add(pathAt(place)));
    let count = 0;
    unless(isUnreadable, () => {
      for (const { older, newer } of changesIn(source, trees)) {
        if (++count > MAX_ANNOUNCED) return paths.add('');
        if (newer?.number === ROOT) paths.add('');
        else
          for (const place of newer?.places ?? [])
            if (this.knows(place.parent) || this.knows(newer?.number ?? ROOT)) add(place);
        for (const place of placesOnlyIn(older, newer))
          if (this.knows(place.parent)) unless(isRefusal, () => paths.add(parentPath(pathAt(place))));
      }
      return paths;
    });
    if (paths.size > 0) await cache.announce([...paths]);
  }

  /**
   * Invalidates the remaining directories, and then every other live node that the kernel holds, in the
   * background. A file that is bind-mounted into a container or held with O_PATH is not looked up again
   * either, and we cannot tell which files those are. Stops early at an unmount or another large change.
   */
  private async invalidateRest(directories: NodeId[]): Promise<void> {
    const { refreshed } = this;
    await this.cache?.invalidate(directories, []);
    let batch: NodeId[] = [];
    for (const node of this.lookups.nodes()) {
      if (this.refreshed !== refreshed || !this.cache) break;
      if (!isLive(node) || this.directories.has(node) || batch.push(node) < BATCH) continue;
      await this.cache.invalidate(batch, []);
      batch = [];
    }
    await this.cache?.invalidate(batch, []);
  }

  /**
   * Yields the nodes and names that differ between two trees and that the kernel may have cached, in a batch
   * for every `size` changed inodes. `complete` is true in the last batch, unless damage cut the diff short.
   */
  private *staleAfter(
    source: LeafSource,
    trees: readonly Trees[],
    size: number,
  ): Generator<{ nodes: NodeId[]; names: Place[]; complete: boolean }, undefined> {
    let batch = { nodes: [] as NodeId[], names: [] as Place[], complete: false };
    let count = 0;
    try {
      for (const { older, newer } of changesIn(source, trees)) {
        if (++count % size === 0) {
          yield batch;
          batch = { nodes: [], names: [], complete: false };
        }
        const number = (older ?? newer)?.number as NodeId;
        if (this.knows(number)) batch.nodes.push(number);
        for (const place of [...placesOnlyIn(older, newer), ...placesOnlyIn(newer, older)]) {
          if (this.knows(place.parent)) batch.names.push(place);
        }
      }
      batch.complete = true;
    } catch (error) {
      // A rollback is how users recover from a damaged tree, so an unreadable node must not make it fail.
      if (!isUnreadable(error)) throw error;
    }
    yield batch;
  }
}
