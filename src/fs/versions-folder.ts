import type { Binary } from '../encoding/bytes.js';
import { FileType, ROOT, isDirectory, newInode, type Inode, type Time } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { FlexfsError, isUnreadable } from '../util/errors.js';
import { history } from '../volume/history/history.js';
import { LATEST, selectVersion } from '../volume/history/select.js';
import { splitPath, type Tree } from '../volume/tree.js';
import { attributesOf } from './attributes.js';
import { Refusal } from './errno.js';
import { dots, storedEntries } from './listing.js';
import type { LiveTree } from './live-tree.js';
import { factsOf } from './processes.js';
import {
  FIRST_VERSIONS_NODE,
  type Attributes,
  type Caller,
  type DirectoryEntry,
  type NodeId,
} from './types.js';

/** Spaces of inode numbers (see `Identity`). Version N has the space N + FIRST_VERSION_SPACE. */
const LIST_SPACE = 1;
const ALIAS_SPACE = 2;
const FIRST_VERSION_SPACE = 3;

/** Positions in the listing of a `.versions`. */
const LATEST_POSITION = 3;
const FIRST_VERSION_POSITION = 4;
const FIRST_TAG_POSITION = 2 ** 40;

type VersionsNode =
  /** The `.versions` of a live directory. */
  | { readonly kind: 'list'; readonly directory: InodeNumber }
  /** A symlink from `latest`, a tag or a time to a number. */
  | { readonly kind: 'alias'; readonly version: Version }
  /**
   * A file or directory of an old version, reached through the `.versions` of `directory`. `top` is the inode
   * that had that directory's path in the old version.
   */
  | {
      readonly kind: 'old';
      readonly directory: InodeNumber;
      readonly top: InodeNumber;
      readonly version: VersionNumber;
      tree: Tree;
      readonly inode: InodeNumber;
    };

function timeOf({ time }: Version): Time {
  return { seconds: Math.floor(time / 1000), nanoseconds: (time % 1000) * 1e6 };
}

function maySearch({ mode, uid, gid }: Inode, caller: Caller): boolean {
  if (caller.uid === 0 || (mode & 0o111) === 0o111) return true;
  if (caller.uid === uid) return (mode & 0o100) !== 0;
  if (caller.gid === gid) return (mode & 0o010) !== 0;
  const groups = factsOf(caller.pid)?.groups;
  return groups ? (mode & (groups.includes(gid) ? 0o010 : 0o001)) !== 0 : (mode & 0o011) === 0o011;
}

/**
 * Serves everything under `.versions`, the read-only folder in which each directory shows its old versions. A
 * node is kept for as long as the kernel holds a reference to it.
 */
export class VersionsFolder {
  private readonly nodes = new Map<NodeId, VersionsNode & { key: string }>();
  private readonly ids = new Map<string, NodeId>();
  private nextId = FIRST_VERSIONS_NODE;

  /** `commitChanges` commits the pending changes, so that `.versions` includes them. */
  constructor(
    private readonly live: LiveTree,
    private readonly commitChanges: () => void,
  ) {}

  listOf(directory: InodeNumber): Attributes {
    return this.attributes(this.intern(`list ${directory}`, { kind: 'list', directory }));
  }

  listEntry(name: Binary, position: number): DirectoryEntry {
    return { name, type: FileType.directory, space: LIST_SPACE, inode: ROOT, position, plain: false };
  }

  isList(id: NodeId): boolean {
    return this.nodes.get(id)?.kind === 'list';
  }

  versionOf(id: NodeId): VersionNumber | undefined {
    const node = this.get(id);
    return node.kind === 'old' ? node.version : undefined;
  }

  inode(id: NodeId): Inode {
    const node = this.get(id);
    if (node.kind === 'old') return node.tree.inode(node.inode);
    const owner = this.live.get(node.kind === 'list' ? node.directory : ROOT);
    const time = timeOf(node.kind === 'list' ? this.live.volume.tip : node.version);
    const common = { atime: time, mtime: time, ctime: time, places: [{ parent: ROOT, name: '' }] };
    if (node.kind === 'list') {
      return { ...newInode(node.directory, FileType.directory | (owner.mode & 0o555), owner), ...common };
    }
    const { number } = node.version;
    return {
      ...newInode(number % 2 ** 32, FileType.symlink | 0o777, owner),
      ...common,
      target: String(number),
    };
  }

  attributes(id: NodeId): Attributes {
    const node = this.get(id);
    if (node.kind === 'old') {
      return attributesOf(this.inode(id), {
        node: id,
        space: FIRST_VERSION_SPACE + node.version,
        volatile: false,
      });
    }
    if (node.kind === 'list') this.commitChanges();
    const space = node.kind === 'list' ? LIST_SPACE : ALIAS_SPACE;
    // A link count of 1 tells find(1) that the number of subdirectories is unknown.
    return { ...attributesOf(this.inode(id), { node: id, space, volatile: true }), links: 1 };
  }

  lookup(id: NodeId, name: Binary, caller: Caller): Attributes | undefined {
    const node = this.get(id);
    if (node.kind === 'list') return this.lookupVersion(node.directory, name, caller);
    if (node.kind === 'alias') throw new Refusal('ENOTDIR');
    const inode = node.tree.child(node.tree.inode(node.inode), name);
    if (!inode) return undefined;
    // The kernel allows a directory only one name, so each path to it gets its own node.
    const way = isDirectory(inode) ? ` via ${node.directory} ${node.top}` : '';
    return this.attributes(
      this.intern(`${node.version} ${inode.number}${way}`, { ...node, inode: inode.number }),
    );
  }

  *entries(id: NodeId, after: number): Generator<DirectoryEntry> {
    const node = this.get(id);
    if (node.kind === 'alias') throw new Refusal('ENOTDIR');
    const list = { space: LIST_SPACE, inode: node.directory };
    if (node.kind === 'list') {
      yield* dots(list, { space: 0, inode: node.directory }, after);
      yield* this.versionEntries(node.directory, after);
      return;
    }
    const space = FIRST_VERSION_SPACE + node.version;
    const inode = node.tree.inode(node.inode);
    const parent = node.inode === node.top ? list : { space, inode: inode.places[0].parent };
    yield* dots({ space, inode: node.inode }, parent, after);
    yield* storedEntries(this.live.volume.names, inode, space, after);
  }

  describe(id: NodeId): Binary {
    const node = this.get(id);
    if (node.kind !== 'old') return 'the list of versions';
    return `/${node.tree.pathAt(node.tree.inode(node.inode).places[0])} in version ${node.version}`;
  }

  forget(id: NodeId): void {
    const node = this.nodes.get(id);
    if (node && this.ids.get(node.key) === id) this.ids.delete(node.key);
    this.nodes.delete(id);
  }

  /**
   * Call after versions have been rewritten. Lookups give new nodes from then on, so that the kernel uses none of the names
   * that it has cached. Returns the old nodes.
   */
  renew(): NodeId[] {
    this.ids.clear();
    return [...this.nodes.keys()];
  }

  private lookupVersion(directory: InodeNumber, name: Binary, caller: Caller): Attributes | undefined {
    this.commitChanges();
    const { volume } = this.live;
    let version: Version;
    try {
      version = selectVersion(volume, name);
    } catch (error) {
      if (error instanceof FlexfsError && !isUnreadable(error)) return undefined;
      throw error;
    }
    const { number } = version;
    if (name !== String(number))
      return this.attributes(this.intern(`alias ${number}`, { kind: 'alias', version }));
    const path = this.live.pathOf(this.live.get(directory));
    if (path === undefined) return undefined;
    const tree = volume.versions.treeOf(version);
    let inode: Inode | undefined = tree.inode(ROOT);
    // The kernel has checked search permission along the live path, but the same path may have had stricter
    // permissions in this version.
    for (const step of splitPath(path)) {
      if (!maySearch(inode, caller)) throw new Refusal('EACCES');
      inode = tree.child(inode, step);
      if (!inode || !isDirectory(inode)) return undefined;
    }
    const top = inode.number;
    const node = { kind: 'old', directory, top, version: number, tree, inode: top } as const;
    return {
      ...this.attributes(this.intern(`${number} ${top} via ${directory} ${top}`, node)),
      volatile: true,
    };
  }

  private *versionEntries(directory: InodeNumber, after: number): Generator<DirectoryEntry> {
    this.commitChanges();
    const { volume } = this.live;
    const { tip, versions } = volume;
    const beyond = Math.max(-1, after - FIRST_VERSION_POSITION);
    const alias = (name: Binary, version: VersionNumber, position: number): DirectoryEntry => {
      return {
        name,
        type: FileType.symlink,
        space: ALIAS_SPACE,
        inode: version % 2 ** 32,
        position,
        plain: false,
      };
    };
    const entry = ({ number }: Version, inode: InodeNumber): DirectoryEntry => {
      const [space, position] = [FIRST_VERSION_SPACE + number, FIRST_VERSION_POSITION + number];
      return { name: String(number), type: FileType.directory, space, inode, position, plain: false };
    };
    if (directory === ROOT) {
      if (after < LATEST_POSITION) yield alias(LATEST, tip.number, LATEST_POSITION);
      for (const version of versions.from(beyond + 1)) yield entry(version, ROOT);
      for (const tag of volume.names.entries(volume.head.tags, Math.max(0, after - FIRST_TAG_POSITION))) {
        yield alias(tag.name, tag.target, FIRST_TAG_POSITION + tag.position);
      }
      return;
    }
    const path = this.live.pathOf(this.live.get(directory));
    if (path === undefined) return;
    volume.pathIndex.publish();
    for (const version of history(volume, {
      path,
      tip: volume.kind.lastListed(volume),
      backward: false,
      beyond,
    })) {
      const then = versions.treeOf(version).resolve(path);
      if (then && isDirectory(then)) yield entry(version, then.number);
    }
  }

  private intern(key: string, node: VersionsNode): NodeId {
    let id = this.ids.get(key);
    if (id === undefined) {
      this.ids.set(key, (id = this.nextId++));
      this.nodes.set(id, { ...node, key });
    }
    return id;
  }

  private get(id: NodeId): VersionsNode {
    const node = this.nodes.get(id);
    if (!node) throw new Refusal('ESTALE');
    if (node.kind !== 'old') return node;
    // A node can outlive its tree: being a working directory does not stop its version from being pruned or
    // rewritten.
    const { versions } = this.live.volume;
    const root = versions.rootOf(node.version);
    if (!root) throw new Refusal('ESTALE');
    if (root.hash !== node.tree.root.hash) {
      const tree = versions.treeOf(versions.get(node.version));
      if (!tree.find(node.inode)) throw new Refusal('ESTALE');
      node.tree = tree;
    }
    return node;
  }
}
