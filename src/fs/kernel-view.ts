import type { Link } from '../flexlist/node.js';
import type { LeafSource } from '../format/cipher.js';
import { ROOT, isDirectory, type Place } from '../format/inode.js';
import { isUnreadable } from '../util/errors.js';
import { changedInodes, placesOnlyIn } from '../volume/changed-inodes.js';
import { FIRST_VERSIONS_NODE, type Attributes, type KernelCache, type NodeId } from './types.js';

/** Up to this many changed inodes are invalidated one by one, which keeps the rest of the cache warm. */
const FEW_CHANGES = 256;
const BATCH = 4096;

/** What the kernel may have cached, and how to make it forget when the tree changes behind its back. */
export class KernelView {
  /** How many times each node has been handed to the kernel and not been forgotten. */
  private readonly lookups = new Map<NodeId, number>();
  /** The live directories among them, most recently looked up last. */
  private readonly directories = new Set<NodeId>();
  /** After a wholesale change: the nodes whose cached data has been dropped since. */
  private refreshed: Set<NodeId> | undefined;

  /** Without `kernelCache`, the filesystem is used directly and not through a mount. */
  constructor(private readonly kernelCache?: KernelCache) {}

  private get cache(): KernelCache | undefined {
    return this.kernelCache?.isAttached ? this.kernelCache : undefined;
  }

  /** Makes the kernel drop what it has cached of these nodes and names. Undefined if nothing is mounted. */
  invalidate(nodes: readonly NodeId[], names: readonly Place[] = []): Promise<void> | undefined {
    return this.cache?.invalidate(nodes, names);
  }

  knows(node: NodeId): boolean {
    return node === ROOT || this.lookups.has(node);
  }

  handOut(attributes: Attributes): Attributes {
    const { node } = attributes;
    this.lookups.set(node, (this.lookups.get(node) ?? 0) + 1);
    if (node < FIRST_VERSIONS_NODE && isDirectory(attributes)) {
      this.directories.delete(node);
      this.directories.add(node);
    }
    return attributes;
  }

  /** True if the kernel no longer knows the node. */
  forget(node: NodeId, count: number): boolean {
    const left = (this.lookups.get(node) ?? 0) - count;
    if (left > 0) {
      this.lookups.set(node, left);
      return false;
    }
    this.lookups.delete(node);
    this.directories.delete(node);
    this.refreshed?.delete(node);
    return true;
  }

  /** Whether an open may keep the cached data. If not, the kernel drops it, so the next open may. */
  keepsCache(node: NodeId): boolean {
    if (!this.refreshed || node >= FIRST_VERSIONS_NODE || this.refreshed.has(node)) return true;
    this.refreshed.add(node);
    return false;
  }

  /** Resolves when no lookup can see the older tree. On Linux 6.16 and later the cost does not follow the change. */
  async treeChanged(source: LeafSource, trees: { older: Link; newer: Link }, open: NodeId[]): Promise<void> {
    const { cache } = this;
    if (!cache) return;
    const few = this.staleAfter(source, trees, FEW_CHANGES).next().value;
    if (few?.complete) return cache.invalidate([ROOT, ...few.nodes, ...open], few.names);

    this.refreshed = new Set();
    // Open files are not looked up again, and nor is a working directory. The likeliest of those go first.
    const directories = [...this.directories].reverse();
    if (!(await cache.expireAllNames())) {
      for (const { nodes, names } of this.staleAfter(source, trees, BATCH))
        await cache.invalidate(nodes, names);
    }
    await cache.invalidate([ROOT, ...open, ...directories.slice(0, BATCH)], []);
    void this.invalidateRest(directories.slice(BATCH));
  }

  /** Nor is a file that a container has mounted, or that is held with O_PATH, and there is no telling which. */
  private async invalidateRest(directories: NodeId[]): Promise<void> {
    const { refreshed } = this;
    await this.cache?.invalidate(directories, []);
    let batch: NodeId[] = [];
    let left = this.lookups.size;
    for (const node of this.lookups.keys()) {
      if (left-- === 0 || this.refreshed !== refreshed || !this.cache) break;
      if (node >= FIRST_VERSIONS_NODE || this.directories.has(node) || batch.push(node) < BATCH) continue;
      await this.cache.invalidate(batch, []);
      batch = [];
    }
    await this.cache?.invalidate(batch, []);
  }

  /** The known nodes and names that differ between two trees, from `size` changed inodes at a time. */
  private *staleAfter(
    source: LeafSource,
    trees: { older: Link; newer: Link },
    size: number,
  ): Generator<{ nodes: NodeId[]; names: Place[]; complete: boolean }, undefined> {
    let batch = { nodes: [] as NodeId[], names: [] as Place[], complete: false };
    let count = 0;
    try {
      for (const { older, newer } of changedInodes(source, trees)) {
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
      // Rolling back is the way out of a damaged tree, so it must not need to read all of one.
      if (!isUnreadable(error)) throw error;
    }
    yield batch;
  }
}
