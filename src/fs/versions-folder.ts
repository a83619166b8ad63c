import { randomInt } from 'node:crypto';
import type { Binary } from '../encoding/bytes.js';
import { FileType, type Inode, isDirectory, isFile, type Place, ROOT } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { history } from '../history/history.js';
import { namedVersion, selectVersion } from '../history/select.js';
import { FlexfsError, isUnreadable, unless } from '../util/errors.js';
import { Job } from '../util/job.js';
import { LATEST } from '../volume/labels.js';
import type { Wait } from '../volume/pipeline/saver.js';
import { attributesOf } from './attributes.js';
import { Browser, GENERATED_NAMES, isGeneratedName, type Route } from './browsing/browser.js';
import { type GeneratedFolder, positioned } from './browsing/generated.js';
import { Refusal } from './errno.js';
import { dots, entryOf, storedEntries } from './listing.js';
import type { LiveTree } from './live-tree.js';
import { checkName } from './namespace.js';
import { isOtherUser, OldAccess, Permission } from './old-access.js';
import type { Prefetcher } from './prefetcher.js';
import type { Attributes, Caller, DirectoryEntry, NodeId, Nodes } from './types.js';
import { type GeneratedNode, type OldNode, type VersionsNode, VersionsNodes } from './versions-nodes.js';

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

/** Answers lookups and listings under `.versions`, the read-only folder in which each directory shows its old versions. */
export class VersionsFolder implements Nodes {
  private readonly nodes: VersionsNodes;
  private readonly generation = randomInt(2 ** 32);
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
    this.nodes = new VersionsNodes(live);
    this.access = new OldAccess(live);
    this.browser = new Browser(live.volume, this.access);
  }

  listOf(directory: InodeNumber): Attributes {
    return this.offer(`list ${directory}`, { kind: 'list', directory });
  }

  listEntry(name: Binary, position: number): DirectoryEntry {
    return entryOf(name, FileType.directory, { space: LIST_SPACE, inode: ROOT }, position);
  }

  /** A node under `.versions` means the same file only within this mount. */
  generationOf(): number {
    return this.generation;
  }

  /** True for a folder whose entries change with history. */
  isHistory(id: NodeId): boolean {
    const kind = this.nodes.find(id)?.kind;
    return kind === 'list' || kind === 'generated';
  }

  /** True for a folder whose entries the kernel must not cache. */
  isVolatile(id: NodeId): boolean {
    return this.isShared || this.isHistory(id);
  }

  /** Throws EACCES unless the caller has the permission on the file as it is today. The kernel checks only the old file's mode. */
  guard(id: NodeId, caller: Caller, wanted?: Permission): void {
    const node = isOtherUser(caller) ? this.nodes.get(id) : undefined;
    if (node?.kind !== 'old') return;
    const version = this.live.volume.versions.get(node.version);
    if (!this.access.allowsNow(version, node.tree.inode(node.inode), caller, wanted))
      throw new Refusal('EACCES');
  }

  /** Reads ahead the history that `guard` needs, yielding to other requests. Failures are left for the request to report. */
  async prepareGuard(id: NodeId, caller: Caller): Promise<void> {
    const { versions, onDemand } = this.live.volume;
    try {
      const node = this.nodes.get(id);
      if (node.kind !== 'old' || onDemand) return;
      await new Job().run(
        this.access.judge(versions.get(node.version), node.tree.inode(node.inode), caller, undefined),
      );
    } catch {
      // The request meets the same failure.
    }
  }

  /** As `prepareGuard`, for a lookup in a generated folder, or for a listing of it that starts at `after`. */
  prepare(id: NodeId, after?: number): Wait {
    const node = this.nodes.find(id);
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

  /** The version and the tree that hold an old file or directory. */
  originOf(id: NodeId): OldNode | undefined {
    const node = this.nodes.get(id);
    return node.kind === 'old' ? node : undefined;
  }

  inode(id: NodeId): Inode {
    return this.nodes.inode(id);
  }

  attributes(id: NodeId): Attributes {
    const node = this.nodes.get(id);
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

  lookup({ parent: id, name }: Place, caller: Caller): Attributes | undefined {
    if (name === '..') throw new Refusal('ESTALE');
    if (name === '.') return this.attributes(this.nodes.revive(id));
    const node = this.nodes.get(id);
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
    return this.offer(`${node.version} ${inode.number}${way}`, { ...node, inode: inode.number });
  }

  lookupEntry(parent: NodeId, { name }: DirectoryEntry, caller: Caller): Attributes | undefined {
    checkName(name);
    return this.lookup({ parent, name }, caller);
  }

  *entries(id: NodeId, after: number, caller: Caller): Generator<DirectoryEntry> {
    const node = this.nodes.get(id);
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
    const node = this.nodes.get(id);
    if (node.kind !== 'old') return 'the list of versions';
    return `/${node.tree.pathAt(node.tree.inode(node.inode).places[0])} in version ${node.version}`;
  }

  forget(id: NodeId): void {
    this.nodes.forget(id);
  }

  renew(): NodeId[] {
    return this.nodes.renew();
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
    return {
      ...this.offer(`${old.version} ${inode.number}`, { ...old, inode: inode.number }),
      volatile: true,
    };
  }

  private generated({ directory, route }: GeneratedNode): GeneratedFolder | undefined {
    const path = this.live.pathOf(this.live.get(directory));
    return path === undefined ? undefined : this.browser.folderAt(path, route);
  }

  private generatedAt(directory: InodeNumber, route: Route): Attributes {
    return this.offer(`generated ${directory} ${route.join('/')}`, { kind: 'generated', directory, route });
  }

  private alias(version: Version, target: Binary): Attributes {
    return this.offer(`alias ${target}`, { kind: 'alias', version, target });
  }

  private offer(key: string, node: VersionsNode): Attributes {
    return this.attributes(this.nodes.intern(key, node));
  }

  /** Finds the directory that was at a live directory's path in an old version. */
  private oldTop(directory: InodeNumber, version: Version, caller: Caller, alias = ''): OldNode | undefined {
    const path = this.live.pathOf(this.live.get(directory));
    if (path === undefined) return undefined;
    const tree = this.live.volume.versions.treeOf(version);
    const top = this.access.folderFor(version, path, caller)?.number;
    if (top === undefined) return undefined;
    const way = ` via ${directory} ${top} ${alias}`;
    return { kind: 'old', directory, top, way, version: version.number, tree, inode: top };
  }

  private topOf(
    directory: InodeNumber,
    version: Version,
    caller: Caller,
    alias?: Binary,
  ): Attributes | undefined {
    const old = this.oldTop(directory, version, caller, alias);
    return old && { ...this.offer(`${old.version} ${old.top}${old.way}`, old), volatile: true };
  }

  private *versionEntries(directory: InodeNumber, after: number): Generator<DirectoryEntry> {
    this.commitChanges();
    const { volume } = this.live;
    const { tip, versions } = volume;
    const beyond = Math.max(-1, after - FIRST_VERSION_POSITION);
    const alias = (name: Binary, version: VersionNumber, position: number) =>
      entryOf(name, FileType.symlink, { space: ALIAS_SPACE, inode: version % 2 ** 32 }, position);
    const entry = ({ number }: Version, inode: InodeNumber) => {
      const identity = { space: FIRST_VERSION_SPACE + number, inode };
      return entryOf(String(number), FileType.directory, identity, FIRST_VERSION_POSITION + number);
    };
    if (directory === ROOT && after < LATEST_POSITION) yield alias(LATEST, tip.number, LATEST_POSITION);
    for (const [name, position] of positioned(GENERATED_NAMES, after, FIRST_GENERATED_POSITION)) {
      if (namedVersion(volume, name) === undefined)
        yield entryOf(name, FileType.directory, { space: GENERATED_SPACE, inode: position }, position);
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
      withSides: true,
    })) {
      const then = versions.treeOf(version).resolve(path);
      if (then && isDirectory(then)) yield entry(version, then.number);
    }
  }
}
