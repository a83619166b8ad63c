import { randomBytes } from 'node:crypto';
import { BlockStore } from '../blocks/block-store.js';
import { Chunker } from '../blocks/chunker.js';
import { Delta } from '../blocks/delta.js';
import { FileLists } from '../blocks/file-lists.js';
import { type Binary, toBinary } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import type { Keys } from '../encryption/keys.js';
import { ListEditor } from '../flexlist/editor.js';
import type { List } from '../flexlist/node.js';
import { decodeHead, decryptHead, encodeHead, type Head, type SignedHead } from '../format/head.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { NodeStore } from '../store/nodes/node-store.js';
import { idLimitsOf } from '../store/rows.js';
import type { Store } from '../store/store.js';
import type { HeadSummary } from '../trust/anchor.js';
import type { OwnerKey } from '../trust/owner-key.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { BurstState } from './authorship.js';
import { encryptionOf } from './encryption.js';
import { type WriterOutput, FileWriter } from './file-writer.js';
import { MIN_ID_DIGITS, BRANCH_PREFIX } from './git-names.js';
import { summarizeHead } from './head-summary.js';
import { IgnoreRules } from './ignore-rules/rules.js';
import { HistoryIndex } from './index/history-index.js';
import type { Readers, WritableVolume, EditableVolume } from './interfaces.js';
import { NameLists } from './name-lists.js';
import { HeadReader } from './snapshot.js';
import { InodeNumbers } from './inode-numbers.js';

/** The state that passes between a mount's two threads when one takes over the making of versions. */
export interface Handover {
  readonly head: SignedHead;
  readonly branch: Binary;
  readonly bursts: BurstState;
  readonly writer: number;
}

export interface VolumeOptions {
  /** The keys of an encrypted volume. Without them it is locked. */
  readonly keys?: Keys;
  /** Called after each new head. */
  readonly onHead?: () => void;
  /** For the committer's thread, which makes its heads in the session of the mount. */
  readonly session?: Binary;
}

function readersOf(store: Store, head: Head, keys: Keys | undefined): Readers & { nodes: NodeStore } {
  const encryption = encryptionOf(head, keys);
  const { leaves, blocks, nameSalt, chunkSalt } = encryption;
  // The last rows may be missing, from a cache or through damage, and their ids must never be reused.
  store.skipTo(idLimitsOf(head));
  const nodes = new NodeStore(store.records, store.dedup, leaves, store.rescuer);
  const editor = new ListEditor(nodes, sha256, head.salt);
  const files = new FileLists(editor, new BlockStore(store, blocks), new Chunker(head.blockSize, chunkSalt));
  const names = new NameLists(editor, nameSalt, leaves);
  const commitIds = new NameLists(editor, nameSalt, leaves, MIN_ID_DIGITS);
  return { encryption, nodes, editor, names, commitIds, files, rules: new IgnoreRules(files) };
}

/** A head, with what the next versions need to know of the last. */
interface Current {
  readonly head: Head;
  readonly bursts: BurstState;
  readonly signed?: SignedHead;
}

/** What all the `Volume`s of one open store share. */
interface Shared {
  current: Current;
  key?: OwnerKey;
  readonly inodes: InodeNumbers;
  readonly isDraft?: boolean;
  /** For each mounted branch, a function that counts the bytes which it holds in memory and has yet to write. */
  readonly unwritten: Map<Volume, () => number>;
}

/**
 * An open store, read at its present head and from one branch. That head changes only when a `Transaction` has been committed, here
 * or elsewhere. Each further branch that is mounted has a `Volume` of its own, which shares everything else.
 */
export class Volume extends HeadReader implements WritableVolume, EditableVolume {
  readonly index: HistoryIndex;
  /** The id that this opening of the store gives to its heads. */
  readonly session: Binary;
  private readonly nodeStore: NodeStore;
  private readonly shared: Shared;
  private inUse: Binary;

  /** `storedHead` is the head as it was decoded, with its branch names still encrypted. `other` is for `on`, and with `draft` for `draftAt`. */
  constructor(
    readonly store: Store,
    private readonly storedHead: Head,
    private readonly options: VolumeOptions = {},
    other?: Volume,
    draft?: Head,
  ) {
    const readers = other ?? readersOf(store, storedHead, options.keys);
    super(readers);
    const head = other?.head ?? decryptHead(storedHead, this.encryption.head);
    this.session = other?.session ?? options.session ?? toBinary(randomBytes(8));
    this.nodeStore = readers.nodes as NodeStore;
    const current = { head: draft ?? head, bursts: new Map() };
    const shared = other?.shared ?? { current, inodes: new InodeNumbers(head), unwritten: new Map() };
    this.shared = draft ? { ...shared, current, isDraft: true } : shared;
    this.inUse = current.head.branch;
    this.index = other && !draft ? other.index : new HistoryIndex(this);
  }

  get head(): Head {
    return this.shared.current.head;
  }

  get branch(): Binary {
    return this.inUse;
  }

  get bursts(): BurstState {
    return this.shared.current.bursts;
  }

  /** The key that signs new heads. A volume without one cannot change. */
  get signingKey(): OwnerKey | undefined {
    return this.shared.key;
  }

  /** The path of the store, or for a view of a remote its URL. */
  get path(): string {
    return this.store.path;
  }

  /** The present head with its signature. The store may have a newer one, which the committer has made. */
  get signedHead(): SignedHead {
    return this.shared.current.signed ?? this.store.head.read();
  }

  get handover(): Handover {
    return { head: this.signedHead, branch: this.branch, bursts: this.bursts, writer: this.inodes.writer };
  }

  get inodes(): InodeNumbers {
    return this.shared.inodes;
  }

  /** True if its heads are neither signed nor stored; see `draftAt`. */
  get isDraft(): boolean {
    return this.shared.isDraft ?? false;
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

  /** A second `Volume` on the same store, at a head that is not stored, such as an earlier state. */
  withHead(changes: Partial<Head>): Volume {
    const other = new Volume(this.store, this.storedHead, this.options);
    other.shared.current = { ...other.shared.current, head: { ...this.head, ...changes } };
    other.inUse = this.branch;
    return other;
  }

  /** The same open store, seen from another branch. Both always have the same head. Call `leave` on the result when it is done with. */
  on(branch: Binary): Volume {
    const other = new Volume(this.store, this.storedHead, this.options, this);
    other.useBranch(branch);
    return other;
  }

  /**
   * A private volume in the same store, which starts at any head whose rows are there. Its transactions change only its own head, in
   * memory, so work that takes many of them can be prepared while saves go on.
   */
  draftAt(head: Head): Volume {
    return new Volume(this.store, this.storedHead, { ...this.options, onHead: undefined }, this, head);
  }

  leave(): void {
    this.shared.unwritten.delete(this);
  }

  /** Reads from and commits to another branch, without changing the head. */
  useBranch(name: Binary): void {
    this.inUse = this.branchNamed(name).name;
  }

  /** Signs later heads with this key. */
  useKey(key: OwnerKey | undefined): void {
    this.shared.key = key;
  }

  allocateInode(): InodeNumber {
    return this.inodes.take();
  }

  warn(message: string): void {
    this.store.warn(message);
  }

  /** Throws unless the store has room. A read-only store skips the check, since its drafts are never stored. */
  claim(bytes: number, unwritten?: () => number): void {
    const counters = this.shared.unwritten;
    if (unwritten) counters.set(this, unwritten);
    const ofAll =
      counters.size > 1 ? () => [...counters.values()].reduce((sum, count) => sum + count(), 0) : unwritten;
    if (this.store.isWritable) this.store.claim(bytes, ofAll);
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

  /** Computes the hashes of a list's new nodes, and puts the nodes into records. Those wait in memory for the next write. */
  saveNodes(list: List): void {
    this.nodeStore.save(list);
  }

  spill(list: List): void {
    this.saveNodes(list);
    this.stream();
  }

  /** Closes the record that is being filled, so that code which reads records directly finds every saved node. */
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

  /** Moves to a head that the mount's other thread has made, and goes on from there as that thread would. */
  takeOver({ head: signed, branch, bursts, writer }: Handover): void {
    // A record must not refer to a newer one, and the other thread's records may be newer than the open one.
    this.endRecord();
    this.shared.current = { head: decryptHead(decodeHead(signed), this.encryption.head), bursts, signed };
    this.inUse = branch;
    this.inodes.writeAs(writer);
    this.inodes.skipThoseOf(this.head);
  }

  /** Moves to a head that another writer has made. If that lacks the branch in use, it switches to the head's default. */
  renew(storedHead: Head): void {
    const head = decryptHead(storedHead, this.encryption.head);
    const hasBranch =
      head.branches.some(({ name }) => name === this.branch) ||
      (this.encryption.isReadable && this.names.find(head.refs, BRANCH_PREFIX + this.branch));
    this.inodes.skipThoseOf(head);
    this.moveTo({ head, branch: hasBranch ? this.branch : head.branch, bursts: this.bursts });
  }

  /** Moves to a head that is in the store. `tip` saves looking that version up. */
  moveTo(current: Current & { readonly branch: Binary }, tip?: Version): void {
    this.shared.current = current;
    this.inUse = current.branch;
    if (tip) this.knownTip = { head: current.head, branch: current.branch, version: tip };
    this.options.onHead?.();
  }

  private stream(): void {
    if (this.store.isWritable) this.store.stream();
  }
}
