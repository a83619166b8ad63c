import { constants } from 'node:fs';
import type { HandleId, NodeId } from '../../fs/types.js';

/** From this version of the protocol, in Linux 6.6, the kernel writes back and drops the pages that an uncached write covers. */
const LEAST_PROTOCOL = 39;

/**
 * Decides which files are written past the kernel's page cache: those that are created or emptied through a descriptor that
 * can only write. Filling the cache takes longer than all the rest of such a write's way to the daemon.
 */
export class UncachedWrites {
  private isSupported = false;
  private readonly nodes = new Map<HandleId, NodeId>();
  /** For each of those files: its number of such handles, and how far the kernel has read it since. */
  private readonly files = new Map<NodeId, { handles: number; readEnd: number }>();

  useProtocol(minor: number): void {
    this.isSupported = minor >= LEAST_PROTOCOL && !process.env.FLEXFS_OLD_KERNEL;
  }

  /** Call for each handle that creates or empties a file. Returns true if its writes are to bypass the cache. */
  open(node: NodeId, handle: HandleId, flags: number): boolean {
    if (!this.isSupported || (flags & (constants.O_WRONLY | constants.O_RDWR)) !== constants.O_WRONLY)
      return false;
    const file = this.files.get(node) ?? { handles: 0, readEnd: 0 };
    file.handles++;
    this.files.set(node, file);
    this.nodes.set(handle, node);
    return true;
  }

  release(handle: HandleId): void {
    const node = this.nodes.get(handle);
    const file = node === undefined ? undefined : this.files.get(node);
    if (file && --file.handles === 0) this.files.delete(node as NodeId);
    this.nodes.delete(handle);
  }

  has(handle: HandleId): boolean {
    return this.nodes.has(handle);
  }

  noteRead(node: NodeId, end: number): void {
    const file = this.files.get(node);
    if (file) file.readEnd = Math.max(file.readEnd, end);
  }

  /**
   * True if an uncached write must be invalidated before its reply, because a read may have put the old bytes into the
   * cache after the kernel dropped them.
   */
  mayBeStale(node: NodeId, offset: number): boolean {
    return offset < (this.files.get(node)?.readEnd ?? 0);
  }
}
