import { randomBytes } from 'node:crypto';
import { BlockStore } from '../blocks/block-store.js';
import { Chunker } from '../blocks/chunker.js';
import { FileLists } from '../blocks/file-lists.js';
import { toBinary, toHex, toText, type Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import type { Keys } from '../encryption/keys.js';
import { UnableError } from '../errors.js';
import { seal } from '../flexlist/codec.js';
import { ListEditor } from '../flexlist/editor.js';
import { sameList, type Link } from '../flexlist/node.js';
import { CLEAR, LOCKED, refuseLocked, type Cipher } from '../format/cipher.js';
import {
  decodeHead,
  decryptHead,
  encodeHead,
  type Branch,
  type Head,
  type SignedHead,
} from '../format/head.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import { versionLeaf, type Cause, type Version } from '../format/version.js';
import { NodeStore } from '../store/node-store.js';
import type { Store } from '../store/store.js';
import type { HeadMark } from '../trust/anchor.js';
import type { OwnerKey } from '../trust/owner-key.js';
import { changedInodes, fileBytes, type InodeChange } from './changed-inodes.js';
import { changedRanges } from './changed-ranges.js';
import { NameLists } from './name-lists.js';
import { percent, type Pace } from './pace.js';
import { PathIndex } from './path-index.js';
import { Versions } from './versions.js';

/** A tree that is to become the next version of the open branch. */
export interface Draft {
  readonly tree: Link;
  readonly cause: Cause;
  readonly program?: Binary;
  readonly source?: VersionNumber;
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
    this.nodes = new NodeStore(store.records, store.hints, leaves);
    this.editor = new ListEditor(this.nodes, sha256, head.salt);
    this.names = new NameLists(this.editor, nameSalt, leaves);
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

  get mark(): HeadMark {
    const { head } = this;
    const { number } = this.versions.newest;
    return {
      volumeId: toHex(head.volumeId),
      publicKey: toHex(head.publicKey),
      sequence: head.sequence,
      removals: head.removals,
      headHash: toHex(sha256(encodeHead(head, this.headCipher).body)),
      root: toHex(head.layer2.hash),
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
    if (!branch) throw new UnableError(`there is no branch ${toText(name)}; flexfs branch lists them`);
    return branch;
  }

  /** Inode numbers are never reused, so one number means one file in every version. */
  allocateInode(): InodeNumber {
    return this.nextInode++;
  }

  /** Makes a version, unless the tree is the tip's. */
  commit(draft: Draft): Version | undefined {
    const parent = this.tip;
    seal(draft.tree, sha256);
    if (sameList(draft.tree, parent.tree)) return undefined;
    const trees = { older: parent.tree, newer: draft.tree };
    const changes = [...changedInodes(this.nodes, trees)];
    let { logicalBytes } = parent;
    for (const { older, newer } of changes) logicalBytes += fileBytes(newer) - fileBytes(older);
    const ranges = changedRanges(this.editor, trees);
    return this.append(draft, { base: parent.number, changes: ranges, logicalBytes }, changes);
  }

  /** Makes a version with the tree of an older one, in O(1). */
  rollBack(target: Version, program?: Binary): Version | undefined {
    if (sameList(target.tree, this.tip.tree)) return undefined;
    const { number, tree, logicalBytes } = target;
    const draft = { tree, cause: 'rollback', program, source: number } as const;
    return this.append(draft, { base: number, changes: undefined, logicalBytes });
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
    nodes.save(head.tags);
    nodes.save(head.layer2);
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
      if (head.removals !== old.removals) store.counters.set('indexed', (store.touches.indexed = 0));
    });
    this.nextInode = Math.max(this.nextInode, head.nextInode);
    if (!head.branches.some(({ name }) => name === this.branch)) this.branch = head.branch;
    this.moveTo(head);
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

  private moveTo(head: Head): void {
    this.head = head;
    for (const listener of this.headListeners) listener();
  }

  private append(
    draft: Draft,
    relation: Pick<Version, 'base' | 'changes' | 'logicalBytes'>,
    changes?: readonly InodeChange[],
  ): Version {
    const { head, tip: parent } = this;
    const { blocks } = this.files;
    const branch = this.branchNamed(this.branch);
    const version: Version = {
      number: head.nextVersion,
      time: Date.now(),
      cause: draft.cause,
      parent: parent.number,
      base: relation.base,
      source: draft.source,
      line: branch.line,
      forks:
        branch.line === parent.line
          ? parent.forks
          : [...parent.forks, { line: parent.line, last: parent.number }],
      program: draft.program ?? '',
      addedBytes: blocks.addedBytes,
      logicalBytes: relation.logicalBytes,
      tree: draft.tree,
      changes: relation.changes,
    };
    this.updateHead({
      layer2: this.editor.put(head.layer2, versionLeaf(version, this.nodes.cipher)),
      nextVersion: version.number + 1,
      branches: head.branches.map((each) => (each === branch ? { ...branch, tip: version.number } : each)),
    });
    blocks.addedBytes = 0;
    this.knownTip = { head: this.head, branch: this.branch, version };
    this.addToIndex(version, changes && { parent, changes });
    return version;
  }

  /** The version is committed by now, so a fault here must not fail the save. */
  private addToIndex(version: Version, known?: { parent: Version; changes: readonly InodeChange[] }): void {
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
