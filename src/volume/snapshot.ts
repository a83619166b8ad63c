/** Reading a volume at one head. */
import { toText, type Binary } from '../encoding/bytes.js';
import type { List } from '../flexlist/node.js';
import type { Branch, Head, LocalIgnored } from '../format/head.js';
import type { Ignored } from '../format/ignored.js';
import type { DriveState } from '../format/undo-log.js';
import type { Version } from '../format/version.js';
import { UnableError } from '../util/errors.js';
import { Drive } from './drive.js';
import { BRANCH_PREFIX } from './git-names.js';
import type { ReadableVolume, Readers, VolumeKind } from './interfaces.js';
import { volumeKindOf } from './kind.js';
import { Tree } from './tree.js';
import { Versions } from './versions.js';

/** Works out all that follows from a head and a branch. A snapshot, a volume and a transaction differ in how those two change. */
export abstract class HeadReader implements ReadableVolume {
  readonly encryption: Readers['encryption'];
  readonly nodes: Readers['nodes'];
  readonly editor: Readers['editor'];
  readonly names: Readers['names'];
  readonly commitIds: Readers['commitIds'];
  readonly files: Readers['files'];
  readonly rules: Readers['rules'];
  abstract readonly index: ReadableVolume['index'];
  abstract readonly head: Head;
  abstract readonly branch: Binary;
  protected knownTip: { head: Head; branch: Binary; version: Version } | undefined;

  protected constructor(readers: Readers) {
    this.encryption = readers.encryption;
    this.nodes = readers.nodes;
    this.editor = readers.editor;
    this.names = readers.names;
    this.commitIds = readers.commitIds;
    this.files = readers.files;
    this.rules = readers.rules;
  }

  get kind(): VolumeKind {
    return volumeKindOf(this.head);
  }

  get versions(): Versions {
    return new Versions(this.nodes, this.names, this.head.layer2);
  }

  get tip(): Version {
    const { head, branch } = this;
    if (this.knownTip?.head !== head || this.knownTip.branch !== branch)
      this.knownTip = { head, branch, version: this.versions.get(this.branchNamed(branch).tip) };
    return this.knownTip.version;
  }

  get ownIgnored(): Ignored | undefined {
    return this.localIgnored ?? this.sharedIgnored;
  }

  /** What remotes and other branches get of this branch's ignored files. */
  get sharedIgnored(): Ignored | undefined {
    const { head, branch } = this;
    return head.branches.find(({ name }) => name === branch)?.ignored ?? head.ignored;
  }

  /** The tip, and the shared part of its ignored files. */
  get sharedState(): DriveState {
    const { sharedIgnored: ignored, tip } = this;
    return { version: tip.number, ignored: ignored?.beside === tip.number ? ignored.tree : undefined };
  }

  /** The number that `LocalIgnored` has for this branch. */
  protected get fork(): number {
    const { line = 0, ignored } = this.head.branches.find(({ name }) => name === this.branch) ?? {};
    return ignored ? line + 1 : 0;
  }

  protected get localIgnored(): LocalIgnored | undefined {
    return this.head.local?.find(({ fork }) => fork === this.fork);
  }

  get ignoredTree(): List {
    const ignored = this.ownIgnored;
    return ignored?.beside === this.tip.number ? ignored.tree : undefined;
  }

  get drive(): Drive {
    const tree = this.ownIgnored?.tree;
    return new Drive(new Tree(this.nodes, this.names, this.tip.tree), tree, tree !== this.ignoredTree);
  }

  branchNamed(name: Binary): Branch {
    const branch = this.head.branches.find((each) => each.name === name);
    if (branch) return branch;
    const ref = this.names.find(this.head.refs, BRANCH_PREFIX + name);
    if (ref) return { name, line: 0, tip: ref.target };
    throw new UnableError(`there is no branch ${toText(name)}; flexfs branch lists them`);
  }

  /** The present state, seen from a branch. It does not change when this reader moves on. */
  snapshot(branch = this.branch): Snapshot {
    return new Snapshot(this, this.head, this.branchNamed(branch).name);
  }
}

/** A head that never changes, with its readers. It stays readable until a garbage collection removes what only it needs. */
export class Snapshot extends HeadReader {
  readonly index: ReadableVolume['index'];

  constructor(
    source: ReadableVolume,
    readonly head: Head,
    readonly branch: Binary,
  ) {
    super(source);
    this.index = source.index;
  }
}
