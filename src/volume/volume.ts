import { randomBytes } from 'node:crypto';
import { BlockStore } from '../blocks/block-store.js';
import { Chunker } from '../blocks/chunker.js';
import { Delta } from '../blocks/delta.js';
import { FileLists } from '../blocks/file-lists.js';
import { toBinary, toText, type Binary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import type { Keys } from '../encryption/keys.js';
import { seal } from '../flexlist/codec.js';
import { ListEditor } from '../flexlist/editor.js';
import { sameList, type List } from '../flexlist/node.js';
import type { LeafSource } from '../format/cipher.js';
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
import { versionLeaf, type Version } from '../format/version.js';
import { NodeStore } from '../store/nodes/node-store.js';
import { idLimitsOf } from '../store/rows.js';
import type { Store } from '../store/store.js';
import type { CounterValues } from '../store/tables/counters.js';
import type { HeadSummary } from '../trust/anchor.js';
import type { OwnerKey } from '../trust/owner-key.js';
import { UnableError } from '../util/errors.js';
import type { OnDemandReads } from '../util/on-demand.js';
import { BurstTracker, type BurstState } from './authorship.js';
import { encryptionOf, type Encryption } from './encryption.js';
import { FileWriter, type WriterOutput } from './file-writer.js';
import { BRANCH_PREFIX, MIN_ID_DIGITS } from './git-names.js';
import { summarizeHead } from './head-summary.js';
import { IgnoreRules } from './ignoring/rules.js';
import { ChangeIndex } from './index/change-index.js';
import { PathIndex } from './index/path-index.js';
import type { NewVersion, VolumeKind, WritableVolume } from './interfaces.js';
import { volumeKindOf } from './kind.js';
import { NameLists } from './name-lists.js';
import { relate, versionFor, type Relation } from './relation.js';
import { Versions } from './versions.js';

/** The state that passes between a mount's two threads when one takes over the making of versions. */
export interface Handover {
  readonly head: SignedHead;
  readonly branch: Binary;
  readonly bursts: BurstState;
}

export interface VolumeOptions {
  /** The keys of an encrypted volume. Without them it is locked. */
  readonly keys?: Keys;
  /** Called after each new head. */
  readonly onHead?: () => void;
  /** For the committer's thread, which makes its heads in the session of the mount. */
  readonly session?: Binary;
}

/**
 * Presents a store as the versions of a file tree, and commits new ones. `head` changes only after the
 * transaction that stores the new head has committed.
 */
export class Volume implements WritableVolume {
  readonly encryption: Encryption;
  readonly nodes: LeafSource;
  readonly editor: ListEditor;
  readonly names: NameLists;
  readonly commitIds: NameLists;
  readonly files: FileLists;
  readonly pathIndex: PathIndex;
  readonly changeIndex: ChangeIndex;
  readonly rules: IgnoreRules;
  /** The id that this opening of the store gives to its heads. */
  readonly session: Binary;
  private readonly nodeStore: NodeStore;
  private bursts = new BurstTracker();
  private currentHead: Head;
  private currentBranch: Binary;
  private key: OwnerKey | undefined;
  private nextInode: InodeNumber;
  private isBatching = false;
  /** The present head as it was signed, if it was made or taken over here. */
  private signed: SignedHead | undefined;
  private knownTip: { head: Head; branch: Binary; version: Version } | undefined;

  /** `storedHead` is the head as it was decoded, with its branch names still encrypted. */
  constructor(
    readonly store: Store,
    private readonly storedHead: Head,
    private readonly options: VolumeOptions = {},
  ) {
    this.session = options.session ?? toBinary(randomBytes(8));
    this.encryption = encryptionOf(storedHead, options.keys);
    const { leaves, blocks, nameSalt, chunkSalt, isReadable } = this.encryption;
    const head = decryptHead(storedHead, this.encryption.head);
    // Skip every id below the head's id limits. The last rows may be missing, from a cache or through damage,
    // and their ids must never be reused.
    store.skipTo(idLimitsOf(head));
    this.nodes = this.nodeStore = new NodeStore(store.records, store.dedup, leaves, store.rescuer);
    this.editor = new ListEditor(this.nodes, sha256, head.salt);
    this.names = new NameLists(this.editor, nameSalt, leaves);
    this.commitIds = new NameLists(this.editor, nameSalt, leaves, MIN_ID_DIGITS);
    this.files = new FileLists(
      this.editor,
      new BlockStore(store, blocks),
      new Chunker(head.blockSize, chunkSalt),
    );
    this.changeIndex = new ChangeIndex(this);
    this.pathIndex = new PathIndex(store.paths, nameSalt, {
      isKept: store.mode.keepsPathIndex && isReadable,
      warn: store.warn,
      changeIndex: this.changeIndex,
    });
    this.rules = new IgnoreRules(this.files);
    this.currentHead = head;
    this.currentBranch = head.branch;
    this.nextInode = head.nextInode;
  }

  get head(): Head {
    return this.currentHead;
  }

  get branch(): Binary {
    return this.currentBranch;
  }

  /** The key that signs new heads. A volume without one cannot change. */
  get signingKey(): OwnerKey | undefined {
    return this.key;
  }

  /** The path of the store, or for a view of a remote its URL. */
  get path(): string {
    return this.store.path;
  }

  get kind(): VolumeKind {
    return volumeKindOf(this.head);
  }

  get versions(): Versions {
    return new Versions(this.nodes, this.names, this.head.layer2);
  }

  get tip(): Version {
    const { head, branch } = this;
    if (this.knownTip?.head !== head || this.knownTip.branch !== branch) {
      this.knownTip = { head, branch, version: this.versions.get(this.branchNamed(branch).tip) };
    }
    return this.knownTip.version;
  }

  get ignoredTree(): List {
    const { ignored } = this.head;
    return ignored?.tree && ignored.beside === this.tip.number ? ignored.tree : undefined;
  }

  /** The present head with its signature. The store may have a newer one, which the committer has made. */
  get signedHead(): SignedHead {
    return this.signed ?? this.store.head.read();
  }

  get handover(): Handover {
    return { head: this.signedHead, branch: this.branch, bursts: this.bursts.state };
  }

  /** The number that the next new inode will get. */
  get inodeLimit(): InodeNumber {
    return this.nextInode;
  }

  /** The summary of the present head, which is what an anchor records. */
  get summary(): HeadSummary {
    const { head } = this;
    const { number } = this.versions.newest;
    return {
      ...summarizeHead(head, encodeHead(head, this.encryption.head).body),
      version: number,
      versionStamp: this.versions.stampOf(number) as number,
    };
  }

  /** True if damaged rows have been read from elsewhere, and not written back yet. */
  get hasRescuedRows(): boolean {
    return Boolean(this.store.rescuer?.counts.unwritten);
  }

  get onDemand(): OnDemandReads | undefined {
    return this.store.source;
  }

  get space(): WritableVolume['space'] {
    return this.store.space;
  }

  /**
   * Returns a second `Volume` on the same store, with some fields of the head changed. The changes are not
   * stored until that volume writes a head.
   */
  withHead(changes: Partial<Head>): Volume {
    const other = new Volume(this.store, this.storedHead, this.options);
    other.currentHead = { ...this.head, ...changes };
    other.currentBranch = this.branch;
    return other;
  }

  /** Reads from and commits to another branch, without changing the head. */
  useBranch(name: Binary): void {
    this.currentBranch = this.branchNamed(name).name;
  }

  /** Signs later heads with this key. */
  useKey(key: OwnerKey | undefined): void {
    this.key = key;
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

  skipInodesTo(number: InodeNumber): void {
    this.nextInode = Math.max(this.nextInode, number);
  }

  /**
   * Throws unless the store has room. A read-only snapshot skips the check, since its drafts are never
   * stored.
   */
  claim(bytes: number, unwritten?: () => number): void {
    if (this.store.isWritable) this.store.claim(bytes, unwritten);
  }

  /** Where the writers of files put their data. `stream` moves the store's pending rows out of memory. */
  output(unwritten?: () => number, stream = () => this.stream()): WriterOutput {
    return {
      claim: (bytes) => this.claim(bytes, unwritten),
      share: (part) => this.nodeStore.share(part),
      stream,
    };
  }

  /** Starts to change a file whose content is `list`. */
  writeFile(list: List, unwritten?: () => number, stream?: () => void): FileWriter {
    return new FileWriter(this.files, this.output(unwritten, stream), list);
  }

  /** Starts to replace a file's whole content. What the new content shares with `old` is not stored again. */
  rewriteFile(old: List): Delta {
    return new Delta(this.files, this.writeFile(undefined), old);
  }

  /** Stores the new nodes of a list ahead of its commit, so that they can leave memory. */
  spill(list: List): void {
    this.nodeStore.save(list);
    this.stream();
  }

  /**
   * Closes the record that is being filled, so that code which reads records directly finds every saved node.
   */
  endRecord(): void {
    this.nodeStore.endRecord();
  }

  /** Drops the records that are cached in memory. Call it after rows have been removed or replaced. */
  forgetRecords(): void {
    this.nodeStore.forgetRecords();
  }

  /** Runs work that must get through on a full disk, because it removes data or saves the last changes. */
  whileDeleting<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    return this.store.space.whileDeleting(work);
  }

  sync(): Promise<void> {
    return this.store.sync();
  }

  pressure(): Promise<void> | undefined {
    return this.store.pressure();
  }

  close(): Promise<void> {
    return this.store.close();
  }

  /** Makes a version on the branch in use, unless the tree is the tip's. */
  commit(next: NewVersion): Version | undefined {
    const parent = this.tip;
    // Storing a tree is the fastest way to seal it. In a batch it also lets the tree before it leave memory.
    if (this.isBatching) this.nodeStore.save(next.tree);
    else seal(next.tree, sha256);
    return sameList(next.tree, parent.tree) && !next.isForced
      ? this.commitIgnored(next)
      : this.extendBranch(next, relate(this, next, parent));
  }

  /**
   * Runs `work`, whose commits share one signature and one transaction. `last` has the fields of the head that the
   * commits do not decide. If anything fails, none of the versions is made.
   */
  commitTogether(
    work: () => void,
    last: Pick<Head, 'sequence' | 'nextInode'>,
    counters: CounterValues,
  ): void {
    const { head: before, branch, store } = this;
    // The open record may be older than the rows that the commits refer to.
    this.endRecord();
    const firstRecord = store.records.nextId;
    this.isBatching = true;
    try {
      work();
      const { layer2, branches, nextVersion, ignored } = this.head;
      this.currentHead = before;
      this.nextInode = Math.max(this.nextInode, last.nextInode);
      this.updateHead({ layer2, branches, nextVersion, ignored, sequence: last.sequence }, counters);
      this.changeIndex.fill(before.nextVersion, nextVersion);
    } catch (error) {
      this.currentHead = before;
      this.endRecord();
      store.records.dropPendingFrom(firstRecord);
      store.paths.reload();
      this.changeIndex.forgetNotes();
      throw error;
    } finally {
      this.currentBranch = branch;
      this.isBatching = false;
    }
  }

  /** Moves to a head that the mount's other thread has made, and goes on from there as that thread would. */
  takeOver({ head, branch, bursts }: Handover): void {
    // A record must not refer to a newer one, and the other thread's records may be newer than the open one.
    this.endRecord();
    this.bursts = new BurstTracker(bursts);
    this.currentBranch = branch;
    this.currentHead = decryptHead(decodeHead(head), this.encryption.head);
    this.signed = head;
  }

  /**
   * Commits a child of any version, and moves no branch. `file` receives the new version's number, and
   * returns the other changes to the head.
   */
  commitApart(next: NewVersion, parent: Version, file: (number: VersionNumber) => Partial<Head>): Version {
    seal(next.tree, sha256);
    const relation = relate(this, next, parent);
    const version = this.versionFor(next, relation, parent.line);
    this.append(version, file(version.number), relation.known);
    return version;
  }

  /** Makes a version with the tree of an older one, in O(1). */
  rollBack(target: Version, rest: Partial<NewVersion> = {}): Version | undefined {
    if (sameList(target.tree, this.tip.tree)) return this.commitIgnored(rest);
    const { number, tree, logicalBytes } = target;
    const next = { ...rest, tree, cause: 'rollback', source: number } as const;
    return this.extendBranch(next, { parent: this.tip, base: number, changes: undefined, logicalBytes });
  }

  /** Signs and stores the next head, with every node and block that is still pending. */
  updateHead(changes: Partial<Head>, counters?: CounterValues): void {
    const { key, nodeStore, store, session } = this;
    if (!key || !store.isWritable)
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
    for (const list of listsOf(head)) nodeStore.save(list);
    nodeStore.endRecord();
    head.nextRecord = store.records.nextId;
    head.nextBlock = store.blocks.nextId;
    const { body, addresses } = encodeHead(head, this.encryption.head);
    const signed = { body: Buffer.from(body), addresses: Buffer.from(addresses), signature: key.sign(body) };
    store.flush(signed, counters);
    this.moveTo(head, signed);
  }

  /**
   * Adopts a head from another copy of the volume, which must descend from the present head. Its rows must be
   * in the store, or available from the store's source.
   */
  follow(signed: SignedHead): void {
    const { store, head: old } = this;
    const head = decryptHead(decodeHead(signed), this.encryption.head);
    store.paths.flush();
    store.transact(0, () => {
      store.lineage.add(old);
      store.head.put(signed);
      // A prune changes the parents of versions, and so their changed paths. The path index must be rebuilt.
      if (head.removals !== old.removals) store.paths.restart();
    });
    this.nextInode = Math.max(this.nextInode, head.nextInode);
    this.moveOn(head);
  }

  /** Moves a read-only snapshot to a newer head, which a writer in another process has made. */
  renew(head: Head): void {
    this.forgetRecords();
    this.moveOn(decryptHead(head, this.encryption.head));
  }

  private stream(): void {
    if (this.store.isWritable) this.store.stream();
  }

  /**
   * Moves to a head that was made elsewhere. If that lacks the branch in use, switches to the head's default.
   */
  private moveOn(head: Head): void {
    const isThere =
      head.branches.some(({ name }) => name === this.branch) ||
      (this.encryption.isReadable && this.names.find(head.refs, BRANCH_PREFIX + this.branch));
    if (!isThere) this.currentBranch = head.branch;
    this.moveTo(head);
  }

  private moveTo(head: Head, signed?: SignedHead): void {
    this.signed = signed;
    this.currentHead = head;
    this.options.onHead?.();
  }

  private versionFor(next: NewVersion, relation: Relation, line: number): Version {
    const { addedBytes } = this.files.blocks;
    const version = versionFor(next, relation, { number: this.head.nextVersion, line, addedBytes });
    return Object.assign(version, this.bursts.next(relation.parent, version, next.processId));
  }

  private extendBranch(next: NewVersion, relation: Relation): Version {
    const branch = this.branchNamed(this.branch);
    const version = this.versionFor(next, relation, branch.line);
    const branches = this.head.branches.map((each) =>
      each === branch ? { ...branch, tip: version.number } : each,
    );
    const ignored = next.ignored ? { ...next.ignored, beside: version.number } : this.head.ignored;
    this.append(version, { branches, ignored }, relation.known);
    this.knownTip = { head: this.head, branch: this.branch, version };
    return version;
  }

  private commitIgnored({ ignored }: Partial<NewVersion>): undefined {
    const { tip, branch } = this;
    if (!ignored || (sameList(ignored.tree, this.head.ignored?.tree) && this.ignoredTree === ignored.tree))
      return;
    this.advance({ ignored: { ...ignored, beside: tip.number } });
    this.knownTip = { head: this.head, branch, version: tip };
  }

  private advance(changes: Partial<Head>): void {
    if (this.isBatching) this.currentHead = { ...this.head, ...changes };
    else this.updateHead(changes);
    this.files.blocks.resetAddedBytes();
  }

  private append(version: Version, changes: Partial<Head>, known?: Relation['known']): void {
    const layer2 = this.editor.put(this.head.layer2, versionLeaf(version, this.nodes.cipher));
    this.advance({ ...changes, layer2, nextVersion: version.number + 1 });
    this.pathIndex.addCommitted(this.versions, version, known);
    if (!this.isBatching) this.changeIndex.fill(version.number, version.number + 1);
    else if (known) known.parent.tree.node = undefined;
  }
}
