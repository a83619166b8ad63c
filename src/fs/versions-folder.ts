import type { Binary } from '../encoding/bytes.js';
import { ACCESS_ACL, xattrsForMode } from '../format/acl.js';
import { FileType, type Inode, isDirectory, isFile, newInode, ROOT, type Time } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { history } from '../history/history.js';
import { namedVersion, selectVersion } from '../history/select.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { FlexfsError, isUnreadable, unless } from '../util/errors.js';
import { Job } from '../util/job.js';
import { LATEST } from '../volume/labels.js';
import type { Wait } from '../volume/pipeline/saver.js';
import type { Tree } from '../volume/tree.js';
import { attributesOf } from './attributes.js';
import { Browser, GENERATED_NAMES, isGeneratedName, type Route } from './browsing/browser.js';
import { type GeneratedFolder, positioned } from './browsing/generated.js';
import { Refusal } from './errno.js';
import { dots, storedEntries } from './listing.js';
import type { LiveTree } from './live-tree.js';
import { isOtherUser, OldAccess, Permission } from './old-access.js';
import { Prefetcher } from './prefetcher.js';
import {
  type Attributes,
  type Caller,
  type DirectoryEntry,
  FIRST_VERSIONS_NODE,
  type NodeId,
} from './types.js';

/** Spaces of inode numbers (see `Identity`). Version N has the space N + FIRST_VERSION_SPACE. */
const LIST_SPACE = 1;
const ALIAS_SPACE = 2;
const GENERATED_SPACE = 3;
const FIRST_VERSION_SPACE = 4;

/** Positions in the listing of a `.versions`. */
const LATEST_POSITION = 3;
const FIRST_GENERATED_POSITION = 4;
const FIRST_VERSION_POSITION = 16;
const FIRST_TAG_POSITION = 2 ** 40;

/** At least half this many forgotten files can be opened by their handles. */
const KEPT_HANDLES = 20_000;

type VersionsNode =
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

type GeneratedNode = Extract<VersionsNode, { kind: 'generated' }>;
type OldNode = Extract<VersionsNode, { kind: 'old' }>;

function timeOf({ time }: Version): Time {
  return { seconds: Math.floor(time / 1000), nanoseconds: (time % 1000) * 1e6 };
}

/**
 * Serves everything under `.versions`, the read-only folder in which each directory shows its old versions. A
 * node is kept for as long as the kernel holds a reference to it.
 */
export class VersionsFolder {
  private readonly nodes = new Map<NodeId, VersionsNode & { key: string }>();
  private readonly ids = new Map<string, NodeId>();
  /** Old files that the kernel has forgotten, which a file handle may ask for again. */
  private readonly forgotten = new BoundedCache<
    NodeId,
    Omit<OldNode, 'tree'> & { key: string; tree: undefined }
  >(KEPT_HANDLES);
  private nextId = FIRST_VERSIONS_NODE;
  private readonly browser: Browser;
  private readonly access: OldAccess;

  /**
   * `commitChanges` commits the pending changes, so that `.versions` includes them. In a mount that `isShared` with other
   * users, the kernel caches no old name, since the answer depends on who asks and on the permissions at that time.
   */
  constructor(
    private readonly live: LiveTree,
    private readonly commitChanges: () => void,
    private readonly prefetcher: Prefetcher | undefined,
    private readonly isShared = false,
  ) {
    this.access = new OldAccess(live);
    this.browser = new Browser(live.volume, this.access);
  }

  listOf(directory: InodeNumber): Attributes {
    return this.attributes(this.intern(`list ${directory}`, { kind: 'list', directory }));
  }

  listEntry(name: Binary, position: number): DirectoryEntry {
    return { name, type: FileType.directory, space: LIST_SPACE, inode: ROOT, position, plain: false };
  }

  /** True for a folder whose entries change with history. */
  isList(id: NodeId): boolean {
    const kind = this.nodes.get(id)?.kind;
    return kind === 'list' || kind === 'generated';
  }

  /** True for a folder whose entries the kernel must not cache. */
  isVolatile(id: NodeId): boolean {
    return this.isShared || this.isList(id);
  }

  /** Throws EACCES unless the caller has a permission now on what an old file has become. The kernel checks the old one. */
  guard(id: NodeId, caller: Caller, wanted?: Permission): void {
    const node = isOtherUser(caller) ? this.get(id) : undefined;
    if (node?.kind !== 'old') return;
    const version = this.live.volume.versions.get(node.version);
    if (!this.access.allowsNow(version, node.tree.inode(node.inode), caller, wanted))
      throw new Refusal('EACCES');
  }

  /** Does in short turns what `guard` will have to look up in history. The request reports any failure. */
  async prepareGuard(id: NodeId, caller: Caller): Promise<void> {
    const { versions, onDemand } = this.live.volume;
    try {
      const node = this.get(id);
      if (node.kind !== 'old' || onDemand) return;
      await new Job().run(
        this.access.judge(versions.get(node.version), node.tree.inode(node.inode), caller, undefined),
      );
    } catch {
      // The request meets the same failure.
    }
  }

  /** Does in short turns what a lookup in a generated folder needs, or with `after` a listing. The request reports any failure. */
  prepare(id: NodeId, after?: number): Wait {
    const node = this.nodes.get(id);
    // In a cache, only the request itself may wait for rows.
    if (node?.kind !== 'generated' || this.live.volume.onDemand) return undefined;
    const scan = () =>
      unless(
        () => true,
        () => this.generated(node)?.scan(after),
      );
    const finish = async (job: Job) => {
      do if (job.shouldYield) await job.yield();
      while (scan());
    };
    return scan() ? finish(new Job()) : undefined;
  }

  versionOf(id: NodeId): VersionNumber | undefined {
    const node = this.get(id);
    return node.kind === 'old' ? node.version : undefined;
  }

  treeOf(id: NodeId): Tree | undefined {
    const node = this.get(id);
    return node.kind === 'old' ? node.tree : undefined;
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

  attributes(id: NodeId): Attributes {
    const node = this.get(id);
    if (node.kind === 'old') {
      return attributesOf(this.inode(id), {
        node: id,
        space: FIRST_VERSION_SPACE + node.version,
        volatile: this.isShared,
      });
    }
    if (node.kind === 'list') this.commitChanges();
    const space = { list: LIST_SPACE, generated: GENERATED_SPACE, alias: ALIAS_SPACE }[node.kind];
    // A link count of 1 tells find(1) that the number of subdirectories is unknown.
    return { ...attributesOf(this.inode(id), { node: id, space, volatile: true }), links: 1 };
  }

  lookup(id: NodeId, name: Binary, caller: Caller): Attributes | undefined {
    const node = this.get(id);
    if (node.kind === 'list') return this.lookupVersion(node.directory, name, caller);
    if (node.kind === 'generated') return this.lookupGenerated(node, name, caller);
    if (node.kind === 'alias') throw new Refusal('ENOTDIR');
    this.guard(id, caller, Permission.search);
    const folder = node.tree.inode(node.inode);
    this.prefetcher?.enter(folder, node.tree);
    const inode = node.tree.child(folder, name);
    if (!inode) return undefined;
    // The kernel reads a symlink with no further check.
    if (
      inode.target !== '' &&
      !this.access.allowsNow(this.live.volume.versions.get(node.version), inode, caller, undefined)
    )
      throw new Refusal('EACCES');
    const way = isDirectory(inode) ? node.way : '';
    return this.attributes(
      this.intern(`${node.version} ${inode.number}${way}`, { ...node, inode: inode.number }),
    );
  }

  *entries(id: NodeId, after: number, caller: Caller): Generator<DirectoryEntry> {
    const node = this.get(id);
    if (node.kind === 'alias') throw new Refusal('ENOTDIR');
    const list = { space: LIST_SPACE, inode: node.directory };
    if (node.kind === 'list') {
      yield* dots(list, { space: 0, inode: node.directory }, after);
      yield* this.versionEntries(node.directory, after);
      return;
    }
    if (node.kind === 'generated') {
      const self = { space: GENERATED_SPACE, inode: id % 2 ** 32 };
      yield* dots(self, list, after);
      this.commitChanges();
      for (const entry of this.generated(node)?.entries(after, caller) ?? [])
        yield { ...entry, ...self, plain: false };
      return;
    }
    const space = FIRST_VERSION_SPACE + node.version;
    const inode = node.tree.inode(node.inode);
    this.prefetcher?.list(inode, after, node.tree);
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
    // The node's tree would keep its nodes in memory, so it is found again when it is needed.
    if (node?.kind === 'old') this.forgotten.set(id, { ...node, tree: undefined });
  }

  /** The attributes of a node that the kernel may have forgotten. */
  revive(id: NodeId): Attributes {
    const { versions } = this.live.volume;
    const node = this.nodes.has(id) ? undefined : this.forgotten.get(id);
    const version = node && versions.find(node.version);
    const tree = version && versions.treeOf(version);
    if (node && tree?.find(node.inode)) this.nodes.set(id, { ...node, tree });
    return this.attributes(id);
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
    const named = isGeneratedName(name) ? namedVersion(volume, name) : null;
    if (named === undefined) return this.generatedAt(directory, [name]);
    let version: Version;
    try {
      version = named === null ? selectVersion(volume, name) : volume.versions.get(named);
    } catch (error) {
      if (error instanceof FlexfsError && !isUnreadable(error)) return undefined;
      throw error;
    }
    const target = String(version.number);
    return name === target ? this.topOf(directory, version, caller) : this.alias(version, target);
  }

  private lookupGenerated(node: GeneratedNode, name: Binary, caller: Caller): Attributes | undefined {
    this.commitChanges();
    const { directory, route } = node;
    const found = this.generated(node)?.lookup(name, caller);
    if (!found) return undefined;
    if (found.kind === 'folder') return this.generatedAt(directory, [route[0], name]);
    if (found.kind === 'tree') return this.topOf(directory, found.version, caller, name);
    if (found.kind === 'link') return this.alias(found.version, `../../${found.version.number}`);
    const old = this.oldTop(directory, found.version, caller);
    const folder = old?.tree.inode(old.top);
    if (folder && !this.access.allows(found.version, folder, caller, Permission.search))
      throw new Refusal('EACCES');
    const inode = folder && old?.tree.child(folder, found.name);
    if (!old || !inode || !isFile(inode)) return undefined;
    const id = this.intern(`${old.version} ${inode.number}`, { ...old, inode: inode.number });
    return { ...this.attributes(id), volatile: true };
  }

  private generated({ directory, route }: GeneratedNode): GeneratedFolder | undefined {
    const path = this.live.pathOf(this.live.get(directory));
    return path === undefined ? undefined : this.browser.folderAt(path, route);
  }

  private generatedAt(directory: InodeNumber, route: Route): Attributes {
    return this.attributes(
      this.intern(`generated ${directory} ${route.join('/')}`, { kind: 'generated', directory, route }),
    );
  }

  private alias(version: Version, target: Binary): Attributes {
    return this.attributes(this.intern(`alias ${target}`, { kind: 'alias', version, target }));
  }

  /** What had a live directory's path in a version. */
  private oldTop(directory: InodeNumber, version: Version, caller: Caller, alias = ''): OldNode | undefined {
    const path = this.live.pathOf(this.live.get(directory));
    if (path === undefined) return undefined;
    const tree = this.live.volume.versions.treeOf(version);
    const top = this.access.folderFor(version, path, caller)?.number;
    return top === undefined
      ? undefined
      : {
          kind: 'old',
          directory,
          top,
          way: ` via ${directory} ${top} ${alias}`,
          version: version.number,
          tree,
          inode: top,
        };
  }

  private topOf(
    directory: InodeNumber,
    version: Version,
    caller: Caller,
    alias?: Binary,
  ): Attributes | undefined {
    const old = this.oldTop(directory, version, caller, alias);
    const id = old && this.intern(`${old.version} ${old.top}${old.way}`, old);
    return id === undefined ? undefined : { ...this.attributes(id), volatile: true };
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
    if (directory === ROOT && after < LATEST_POSITION) yield alias(LATEST, tip.number, LATEST_POSITION);
    for (const [name, position] of positioned(GENERATED_NAMES, after, FIRST_GENERATED_POSITION)) {
      if (namedVersion(volume, name) === undefined)
        yield {
          name,
          type: FileType.directory,
          space: GENERATED_SPACE,
          inode: position,
          position,
          plain: false,
        };
    }
    if (directory === ROOT) {
      for (const version of versions.from(beyond + 1)) yield entry(version, ROOT);
      for (const tag of volume.names.entries(volume.head.tags, Math.max(0, after - FIRST_TAG_POSITION))) {
        yield alias(tag.name, tag.target, FIRST_TAG_POSITION + tag.position);
      }
      return;
    }
    const path = this.live.pathOf(this.live.get(directory));
    if (path === undefined) return;
    volume.index.publish();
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
