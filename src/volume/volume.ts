import { randomBytes } from 'node:crypto';
import { BlockStore } from '../blocks/block-store.js';
import { Chunker } from '../blocks/chunker.js';
import { FileLists } from '../blocks/file-lists.js';
import { toBinary, toText, type Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import type { Keys } from '../encryption/keys.js';
import { UnableError } from '../errors.js';
import { seal } from '../flexlist/codec.js';
import { ListEditor } from '../flexlist/editor.js';
import { sameList, type Link } from '../flexlist/node.js';
import { CLEAR, LOCKED, refuseLocked, type Cipher } from '../format/cipher.js';
import type { GitObject } from '../format/git.js';
import {
  decodeHead,
  decryptHead,
  encodeHead,
  listsOf,
  type Branch,
  type Head,
  type SignedHead,
} from '../format/head.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import { versionLeaf, type Author, type Cause, type Version } from '../format/version.js';
import { NodeStore } from '../store/nodes/node-store.js';
import { marksOf } from '../store/rows.js';
import type { Store } from '../store/store.js';
import type { HeadMark } from '../trust/anchor.js';
import type { OwnerKey } from '../trust/owner-key.js';
import { BurstTracker } from './authorship.js';
import { changedInodes, fileBytes, type InodeChange } from './changed-inodes.js';
import { changedRanges } from './changed-ranges.js';
import { BRANCH_PREFIX, MIN_ID_DIGITS } from './git-names.js';
import { markOf } from './head-mark.js';
import { NameLists } from './name-lists.js';
import { percent, type Pace } from './pace.js';
import { MAX_INDEXED_CHANGES, PathIndex, type KnownChanges } from './path-index.js';
import { settingsOf } from './settings.js';
import { Versions } from './versions.js';

/** A tree that is to become the next version of the open branch. */
export interface Draft extends Partial<Author> {
  readonly tree: Link;
  readonly cause: Cause;
  readonly source?: VersionNumber;
  readonly sourceEnd?: VersionNumber;
  /** For a change that is too large to go through again. The path index then files it under every path. */
  readonly measured?: Pick<Version, 'changes' | 'logicalBytes'>;
  readonly commit?: GitObject;
}

/** How a new version stands to older ones. `known` spares the path index a second diff. */
interface Relation extends Pick<Version, 'base' | 'changes' | 'logicalBytes'> {
  readonly parent: Version;
  readonly known?: KnownChanges;
}

/** Versions that one commit may add to the path index when that has fallen behind. */
const CATCH_UP = 16;

const NO_KEYS: Keys = {
  leaves: LOCKED,
  blocks: { encrypt: refuseLocked, decrypt: refuseLocked, fingerprint: refuseLocked },
  nameSalt: '',
  chunkSalt: '',
};

/** A store seen as versions of a tree. A head changes only once its transaction has committed. */
export class Volume {
  readonly nodes: NodeStore;
  readonly editor: ListEditor;
  readonly names: NameLists;
  readonly commitIds: NameLists;
  readonly files: FileLists;
  readonly index: PathIndex;
  head: Head;
  /** It is encrypted, and open without its key. */
  readonly isLocked: boolean;
  /** The branch that commits go to. */
  branch: Binary;
  /** Signs heads. A volume without it cannot change. */
  key: OwnerKey | undefined;
  /** Called after each new head. */
  readonly headListeners: (() => void)[] = [];
  private readonly session = toBinary(randomBytes(8));
  /** While the volume is locked, branches go by their encrypted names. */
  private readonly headCipher: Cipher;
  private readonly bursts = new BurstTracker();
  private nextInode: InodeNumber;
  private knownTip: { head: Head; branch: Binary; version: Version } | undefined;

  /** `head` is as it was decoded. */
  constructor(
    readonly store: Store,
    head: Head,
    readonly keys?: Keys,
  ) {
    const { leaves = CLEAR, blocks, nameSalt = head.salt, chunkSalt } = keys ?? (head.keyring ? NO_KEYS : {});
    this.isLocked = leaves === LOCKED;
    this.headCipher = keys?.leaves ?? CLEAR;
    this.head = decryptHead(head, this.headCipher);
    // The highest rows may be gone, from a cache or by damage, and their ids must never mean anything else.
    store.skipTo(marksOf(head));
    this.nodes = new NodeStore(store.records, store.hints, leaves);
    this.editor = new ListEditor(this.nodes, sha256, head.salt);
    this.names = new NameLists(this.editor, nameSalt, leaves);
    this.commitIds = new NameLists(this.editor, nameSalt, leaves, MIN_ID_DIGITS);
    this.files = new FileLists(
      this.editor,
      new BlockStore(store, blocks),
      new Chunker(head.blockSize, chunkSalt),
    );
    this.index = new PathIndex(store.touches, nameSalt);
    this.branch = this.head.branch;
    this.nextInode = head.nextInode;
  }

  get versions(): Versions {
    return new Versions(this.nodes, this.names, this.head.layer2);
  }

  /** The newest version of the open branch. */
  get tip(): Version {
    const { head, branch } = this;
    if (this.knownTip?.head !== head || this.knownTip.branch !== branch) {
      this.knownTip = { head, branch, version: this.versions.get(this.branchNamed(branch).tip) };
    }
    return this.knownTip.version;
  }

  /** Its versions are commits, and only a Git push adds any. */
  get isGit(): boolean {
    return settingsOf(this).git !== undefined;
  }

  get mark(): HeadMark {
    const { head } = this;
    const { number } = this.versions.newest;
    return {
      ...markOf(head, encodeHead(head, this.headCipher).body),
      version: number,
      versionStamp: this.versions.stampOf(number) as number,
    };
  }

  /** Puts the addon's loops and a second core to work. It pays only where much is read or written. */
  accelerate(): void {
    this.files.chunker.useAddon();
    this.files.blocks.fetcher ??= this.store.startFetcher();
  }

  branchNamed(name: Binary): Branch {
    const branch = this.head.branches.find((each) => each.name === name);
    if (branch) return branch;
    const ref = this.names.find(this.head.refs, BRANCH_PREFIX + name);
    if (ref) return { name, line: 0, tip: ref.target };
    throw new UnableError(`there is no branch ${toText(name)}; flexfs branch lists them`);
  }

  /** Inode numbers are never reused, so one number means one file in every version. */
  allocateInode(): InodeNumber {
    return this.nextInode++;
  }

  /** Makes a version, unless the tree is the tip's. */
  commit(draft: Draft): Version | undefined {
    const parent = this.tip;
    seal(draft.tree, sha256);
    return sameList(draft.tree, parent.tree)
      ? undefined
      : this.extendBranch(draft, this.relate(draft, parent));
  }

  /** Makes a version from any other, and moves no branch. `file` gives what else changes in the head. */
  commitApart(draft: Draft, parent: Version, file: (number: VersionNumber) => Partial<Head>): Version {
    seal(draft.tree, sha256);
    const relation = this.relate(draft, parent);
    const version = this.versionFor(draft, relation, parent.line);
    this.append(version, file(version.number), relation.known);
    return version;
  }

  /** Makes a version with the tree of an older one, in O(1). */
  rollBack(target: Version, author?: Author): Version | undefined {
    if (sameList(target.tree, this.tip.tree)) return undefined;
    const { number, tree, logicalBytes } = target;
    const draft = { ...author, tree, cause: 'rollback', source: number } as const;
    return this.extendBranch(draft, { parent: this.tip, base: number, changes: undefined, logicalBytes });
  }

  /** Signs and stores the next head, with every node and block that is still pending. */
  updateHead(changes: Partial<Head>): void {
    const { key, nodes, store, session } = this;
    if (!key || !store.writable)
      throw new UnableError("the volume is open read-only, or without its owner's key");
    const { nextInode, head: old } = this;
    const head = {
      ...old,
      sequence: old.sequence + 1,
      session,
      publicKey: key.publicKey,
      nextInode,
      ...changes,
    };
    if (old.session !== session && old.session !== '') store.transact(0, () => store.lineage.add(old));
    for (const list of listsOf(head)) nodes.save(list);
    nodes.endRecord();
    head.nextRecord = store.records.nextId;
    head.nextBlock = store.blocks.nextId;
    const { body, places } = encodeHead(head, this.headCipher);
    store.flush({ body, places, signature: key.sign(body) });
    this.moveTo(head);
  }

  /** Takes a head that descends from this one, from another copy of the volume. Its rows must be here or beyond. */
  follow(signed: SignedHead): void {
    const { store, head: old } = this;
    const head = decryptHead(decodeHead(signed), this.headCipher);
    store.flushTouches();
    store.transact(0, () => {
      store.lineage.add(old);
      store.putHead(signed);
      // A prune gives versions other parents, and so other changes.
      if (head.removals !== old.removals) store.touches.restart();
    });
    this.nextInode = Math.max(this.nextInode, head.nextInode);
    this.moveOn(head);
  }

  /** For a snapshot: takes the head that a writer in another process has made since. */
  renew(head: Head): void {
    this.nodes.forgetRecords();
    this.moveOn(decryptHead(head, this.headCipher));
  }

  /** Files the versions that came from elsewhere in the path index. */
  async indexAll(pace: Pace): Promise<void> {
    const { store } = this;
    if (this.isLocked || store.isPartial) return;
    pace.describe = () => `Indexing versions: ${percent(store.touches.indexed, this.head.nextVersion)}`;
    while (this.index.catchUp(this.versions, CATCH_UP)) {
      if (store.touches.isFull) store.flushTouches();
      if (pace.due) await pace.rest();
    }
    store.flushTouches();
  }

  /** The open branch may be gone from a head that was made elsewhere. */
  private moveOn(head: Head): void {
    const isThere =
      head.branches.some(({ name }) => name === this.branch) ||
      (!this.isLocked && this.names.find(head.refs, BRANCH_PREFIX + this.branch));
    if (!isThere) this.branch = head.branch;
    this.moveTo(head);
  }

  private moveTo(head: Head): void {
    this.head = head;
    for (const listener of this.headListeners) listener();
  }

  private relate({ tree, measured }: Draft, parent: Version): Relation {
    if (measured) return { parent, base: parent.number, ...measured, known: { parent } };
    const trees = { older: parent.tree, newer: tree };
    const inodes: InodeChange[] = [];
    let { logicalBytes } = parent;
    for (const change of changedInodes(this.nodes, trees)) {
      logicalBytes += fileBytes(change.newer) - fileBytes(change.older);
      if (inodes.length < MAX_INDEXED_CHANGES) inodes.push(change);
    }
    const known = { parent, changes: inodes.length < MAX_INDEXED_CHANGES ? inodes : undefined };
    return { parent, base: parent.number, changes: changedRanges(this.editor, trees), logicalBytes, known };
  }

  private versionFor(draft: Draft, { parent, base, changes, logicalBytes }: Relation, line: number): Version {
    const { cause, program = '', runs, processId } = draft;
    const made = { number: this.head.nextVersion, line, time: Date.now(), cause, program, runs };
    return {
      ...made,
      ...this.bursts.next(parent, made, processId),
      sourceEnd: draft.sourceEnd,
      folderMaker: draft.folderMaker,
      addedBytes: this.files.blocks.addedBytes,
      logicalBytes,
      commit: draft.commit,
      parent: parent.number,
      base,
      source: draft.source,
      forks:
        line === parent.line ? parent.forks : [...parent.forks, { line: parent.line, last: parent.number }],
      tree: draft.tree,
      changes,
    };
  }

  private extendBranch(draft: Draft, relation: Relation): Version {
    const branch = this.branchNamed(this.branch);
    const version = this.versionFor(draft, relation, branch.line);
    const branches = this.head.branches.map((each) =>
      each === branch ? { ...branch, tip: version.number } : each,
    );
    this.append(version, { branches }, relation.known);
    this.knownTip = { head: this.head, branch: this.branch, version };
    return version;
  }

  private append(version: Version, changes: Partial<Head>, known?: Relation['known']): void {
    const layer2 = this.editor.put(this.head.layer2, versionLeaf(version, this.nodes.cipher));
    this.updateHead({ ...changes, layer2, nextVersion: version.number + 1 });
    this.files.blocks.addedBytes = 0;
    this.addToIndex(version, known);
  }

  /** The version is committed by now, so a fault here must not fail the save. */
  private addToIndex(version: Version, known: Relation['known']): void {
    const { store } = this;
    // Catching up would fetch all of history.
    if (store.isPartial) return;
    try {
      if (store.touches.indexed === version.number) {
        this.index.add(this.versions, version, known);
        store.touches.indexed++;
      } else {
        this.index.catchUp(this.versions, CATCH_UP);
      }
    } catch (error) {
      store.warn(`cannot index version ${version.number}: ${String(error)}`);
    }
    if (store.touches.isFull) store.flushTouches();
  }
}
