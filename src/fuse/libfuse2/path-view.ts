import type { Binary } from '../../encoding/bytes.js';
import { ROOT, isDirectory, type Place } from '../../format/inode.js';
import { Refusal } from '../../fs/errno.js';
import type { FileSystem } from '../../fs/filesystem.js';
import type { Attributes, Caller, HandleId, NodeId } from '../../fs/types.js';
import { OWN_IDS } from '../../util/system.js';

/** When an open file is unlinked, libfuse renames it to such a name, and unlinks that at the last close. */
const HIDDEN = /\/\.fuse_hidden[0-9a-f]{16}$/;

/** Adapts the filesystem's node ids to the paths of libfuse's high-level API. Paths start with a slash. */
export class PathView {
  /** The binding does not identify callers, so every request is taken to come from the mount's owner. */
  readonly caller: Caller = { ...OWN_IDS, pid: 0 };
  /** Open files, under the path that libfuse has for them. */
  private readonly open = new Map<HandleId, { path: Binary; node: NodeId }>();
  /**
   * Files that libfuse believes it has renamed to a `HIDDEN` name. They are really unlinked, so no version
   * ever holds such a name.
   */
  private readonly hidden = new Map<Binary, NodeId>();
  /**
   * The path of the file that was hidden last. libfuse turns a rename over an open file into two renames,
   * which together count as a save.
   */
  private lastHidden: Binary | undefined;
  private lookedUp: NodeId[] = [];

  constructor(private readonly fs: FileSystem) {}

  /** Releases the node references that a request took. Call this after each request. */
  forgetLookups(): void {
    for (const node of this.lookedUp) this.fs.forget(node, 1);
    this.lookedUp = [];
  }

  /** Records a node reference that the filesystem has returned, for `forgetLookups` to release. */
  keep<Found extends Attributes>(found: Found): Found {
    this.lookedUp.push(found.node);
    return found;
  }

  find(path: Binary): NodeId | undefined {
    let node = this.hidden.get(path);
    if (node !== undefined) return node;
    node = ROOT;
    for (const name of path === '/' ? [] : path.split('/').slice(1)) {
      const found = this.fs.lookup({ parent: node, name }, this.caller);
      if (!found) return undefined;
      node = this.keep(found).node;
    }
    return node;
  }

  node(path: Binary): NodeId {
    const node = this.find(path);
    if (node === undefined) throw new Refusal('ENOENT');
    return node;
  }

  place(path: Binary): Place {
    const slash = path.lastIndexOf('/');
    return { parent: this.node(path.slice(0, slash) || '/'), name: path.slice(slash + 1) };
  }

  opened(handle: HandleId, path: Binary, node: NodeId): HandleId {
    this.open.set(handle, { path, node });
    // Keep the node reference until the release, so that a fault can still be logged with the file's name.
    this.lookedUp.splice(this.lookedUp.lastIndexOf(node), 1);
    return handle;
  }

  nodeOfHandle(handle: HandleId): NodeId | undefined {
    return this.open.get(handle)?.node;
  }

  release(handle: HandleId): void {
    const node = this.nodeOfHandle(handle);
    if (node !== undefined) this.lookedUp.push(node);
    this.open.delete(handle);
    this.fs.files.release(handle);
  }

  unlink(path: Binary): void {
    if (!this.hidden.delete(path)) this.fs.remove(this.place(path), false);
  }

  removeDirectory(path: Binary): void {
    this.checkNothingOpenIn(path);
    this.fs.remove(this.place(path), true);
  }

  rename(from: Binary, to: Binary): void {
    const node = this.node(from);
    if (HIDDEN.test(to) && [...this.open.values()].some(({ path }) => path === from)) {
      this.fs.remove(this.place(from), false);
      this.hidden.set(to, node);
      this.lastHidden = from;
    } else {
      if (isDirectory(this.fs.inode(node))) this.checkNothingOpenIn(to);
      this.fs.rename(this.place(from), this.place(to), { flags: 0, caller: this.caller });
      if (this.lastHidden === to) this.fs.saveRenamed([this.fs.tree.get(node)]);
      this.lastHidden = undefined;
    }
    const moved = (path: Binary) =>
      path === from || path.startsWith(`${from}/`) ? to + path.slice(from.length) : path;
    for (const file of this.open.values()) file.path = moved(file.path);
    for (const [path, hidden] of [...this.hidden]) {
      this.hidden.delete(path);
      this.hidden.set(moved(path), hidden);
    }
  }

  /**
   * Refuses to remove or replace a directory that holds an open file, even a hidden one. libfuse would have
   * no path left for the file, and the binding needs one.
   */
  private checkNothingOpenIn(directory: Binary): void {
    for (const { path } of this.open.values())
      if (path.startsWith(`${directory}/`)) throw new Refusal('EBUSY');
  }
}
