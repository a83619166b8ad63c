import type { Binary } from '../encoding/bytes.js';
import { sameCopy } from '../flexlist/node.js';
import { ACCESS_ACL, xattrsForMode } from '../format/acl.js';
import { FileType, type Inode, newInode, ROOT, type Time } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { Tree } from '../volume/tree.js';
import type { Route } from './browsing/browser.js';
import { Refusal } from './errno.js';
import type { LiveTree } from './live-tree.js';
import { FIRST_VERSIONS_NODE, type NodeId } from './types.js';

/** How many forgotten files are kept for reopening by file handle. The cache guarantees only the latest half of them. */
const KEPT_HANDLES = 20_000;

export type VersionsNode =
  /** The `.versions` of a live directory. */
  | { readonly kind: 'list'; readonly directory: InodeNumber }
  /** `@dates`, `@files` or `@samba` of a live directory, or a folder in one of them. */
  | { readonly kind: 'generated'; readonly directory: InodeNumber; readonly route: Route }
  /** A symlink from `latest`, a tag or a time to a number. */
  | { readonly kind: 'alias'; readonly version: Version; readonly target: Binary }
  /**
   * A file or directory of an old version, reached through the `.versions` of `directory`. `top` is the inode
   * that had that directory's path in the old version.
   */
  | {
      readonly kind: 'old';
      readonly directory: InodeNumber;
      readonly top: InodeNumber;
      /** Tells apart the paths that lead to `top`, since the kernel allows a directory only one. */
      readonly way: string;
      readonly version: VersionNumber;
      tree: Tree;
      readonly inode: InodeNumber;
    };

export type GeneratedNode = Extract<VersionsNode, { kind: 'generated' }>;
export type OldNode = Extract<VersionsNode, { kind: 'old' }>;

function timeOf({ time }: Version): Time {
  return { seconds: Math.floor(time / 1000), nanoseconds: (time % 1000) * 1e6 };
}

/** Remembers what each node id under `.versions` stands for, for as long as the kernel holds a reference to it. */
export class VersionsNodes {
  private readonly nodes = new Map<NodeId, VersionsNode & { key: string }>();
  private readonly ids = new Map<string, NodeId>();
  /** Old files that the kernel has forgotten, which a file handle may ask for again. */
  private readonly forgotten = new BoundedCache<
    NodeId,
    Omit<OldNode, 'tree'> & { key: string; tree: undefined }
  >(KEPT_HANDLES);
  private nextId = FIRST_VERSIONS_NODE;

  constructor(private readonly live: LiveTree) {}

  find(id: NodeId): VersionsNode | undefined {
    return this.nodes.get(id);
  }

  intern(key: string, node: VersionsNode): NodeId {
    let id = this.ids.get(key);
    if (id === undefined) {
      this.ids.set(key, (id = this.nextId++));
      this.nodes.set(id, { ...node, key });
    }
    return id;
  }

  get(id: NodeId): VersionsNode {
    const node = this.nodes.get(id);
    if (!node) throw new Refusal('ESTALE');
    if (node.kind !== 'old') return node;
    // A node can outlive its tree: being a working directory does not stop its version from being pruned or
    // rewritten.
    const { versions } = this.live.volume;
    const root = versions.rootOf(node.version);
    if (!root) throw new Refusal('ESTALE');
    if (!sameCopy(root, node.tree.root)) {
      const tree = versions.treeOf(versions.get(node.version));
      if (!tree.find(node.inode)) throw new Refusal('ESTALE');
      node.tree = tree;
    }
    return node;
  }

  inode(id: NodeId): Inode {
    const node = this.get(id);
    if (node.kind === 'old') return node.tree.inode(node.inode);
    const owner = this.live.get(node.kind === 'alias' ? ROOT : node.directory);
    const time = timeOf(node.kind === 'alias' ? node.version : this.live.volume.tip);
    const common = { atime: time, mtime: time, ctime: time, places: [{ parent: ROOT, name: '' }] };
    if (node.kind !== 'alias') {
      const number = node.kind === 'list' ? node.directory : id % 2 ** 32;
      const mode = FileType.directory | (owner.mode & 0o555);
      const xattrs = xattrsForMode(
        owner.xattrs.filter(({ name }) => name === ACCESS_ACL),
        mode,
      );
      return { ...newInode(number, mode, owner), ...common, xattrs };
    }
    const { number } = node.version;
    return {
      ...newInode(number % 2 ** 32, FileType.symlink | 0o777, owner),
      ...common,
      target: node.target,
    };
  }

  forget(id: NodeId): void {
    const node = this.nodes.get(id);
    if (node && this.ids.get(node.key) === id) this.ids.delete(node.key);
    this.nodes.delete(id);
    // The node's tree would keep its nodes in memory, so it is found again when it is needed.
    if (node?.kind === 'old') this.forgotten.set(id, { ...node, tree: undefined });
  }

  /** Brings back an old file that the kernel has forgotten, if its version still holds it, and returns the same id. */
  revive(id: NodeId): NodeId {
    const { versions } = this.live.volume;
    const node = this.nodes.has(id) ? undefined : this.forgotten.get(id);
    const version = node && versions.find(node.version);
    const tree = version && versions.treeOf(version);
    if (node && tree?.find(node.inode)) this.nodes.set(id, { ...node, tree });
    return id;
  }

  /**
   * Call after versions have been rewritten. Lookups give new nodes from then on, so that the kernel uses none of the names
   * that it has cached. Returns the old nodes.
   */
  renew(): NodeId[] {
    this.ids.clear();
    return [...this.nodes.keys()];
  }
}
