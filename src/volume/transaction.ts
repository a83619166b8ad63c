import { sha256 } from '../encoding/sha256.js';
import type { Binary } from '../encoding/bytes.js';
import { seal } from '../flexlist/codec.js';
import { type Link, type List, sameList, weightOf } from '../flexlist/node.js';
import { rankOfKey } from '../flexlist/search.js';
import { encodeHead, listsOf, type Head } from '../format/head.js';
import { type UnplacedIgnored, type Ignored, NO_IGNORED } from '../format/ignored.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { MergeBase } from '../format/merge-base.js';
import type { PurgedPath } from '../format/purges.js';
import type { DriveState, UndoEntry } from '../format/undo-log.js';
import { versionLeaf, type Cause, type Version } from '../format/version.js';
import type { CounterValues } from '../store/tables/counters.js';
import { isUnreadable, UnableError, unless, unlessDamaged } from '../util/errors.js';
import { BurstTracker } from './authorship.js';
import { changedInodes } from './changed-inodes.js';
import { marksAmong } from './departures.js';
import { Drive } from './drive.js';
import { type Fitting, fitted } from './ignoring/fit.js';
import { sharedPartOf } from './ignoring/local.js';
import type { PathDelta } from './index/history-index.js';
import type { EditableVolume, ReadableVolume, NewVersion } from './interfaces.js';
import { withBase, changedBases, neededBases } from './merge-bases.js';
import { purgesOf, withPurge } from './purges.js';
import { relate, versionFor } from './relation.js';
import { type SettingsChange, settingsWith } from './settings.js';
import { HeadReader } from './snapshot.js';
import { Tree } from './tree.js';
import { hasEntryOfRun, withChange, trimmed, KEPT } from './undo-log.js';
import type { Volume } from './volume.js';
import { waitsOf } from './waits.js';

/** The parts of a head that a transaction may set as it likes. */
export type Names = Pick<
  Head,
  'tags' | 'refs' | 'commits' | 'branch' | 'branches' | 'nextLine' | 'keyring' | 'local' | 'waits'
>;

export interface CommitOptions {
  /** For a head that must follow one from elsewhere, or stand for several saves: its numbers, in place of the usual ones. */
  readonly numbers?: Partial<Pick<Head, 'sequence' | 'removals' | 'nextVersion' | 'renumberings'>>;
  /** Counters of the store that are set together with the head. */
  readonly counters?: CounterValues;
}

/** The commands that may replace or remove ignored files. The undo log keeps what was there. */
const UNDOABLE: readonly Cause[] = ['undo', 'merge', 'import'];

function withoutIgnored(base: MergeBase): MergeBase {
  return { ...base, state: { ...base.state, ignored: undefined } };
}

/** A transaction that only shows what a change would do. It needs no token. */
export type Preview = Omit<Transaction, 'commit'>;

export function previewOf(volume: Volume): Preview {
  return new Transaction(volume);
}

/**
 * A private draft of a volume's next head. It reads as the volume would after the commit. Nobody else sees it until then, so
 * to abandon it is to drop it. The volume must not change while it is open, so it never spans an `await`.
 *
 * It keeps a head's invariants, so that its users need not know them: it fits the ignored tree to the tip, keeps the undo log, counts removals,
 * updates the history index, and signs.
 */
export class Transaction extends HeadReader implements EditableVolume {
  readonly index: ReadableVolume['index'];
  private readonly base: Head;
  private draft: Head;
  private inUse: Binary;
  private bursts: BurstTracker | undefined;
  /** What the history index must learn of the new versions. */
  private readonly deltas: PathDelta[] = [];
  /** The list of versions before and after a rewrite of old ones. */
  private rewritten: { older: Link; newer: Link } | undefined;
  /** True once the blocks that were stored before have been credited to a change. */
  private hasCountedBlocks = false;
  private isReplaced = false;

  constructor(private readonly volume: Volume) {
    super(volume);
    this.index = volume.index;
    this.base = this.draft = volume.head;
    this.inUse = volume.branch;
  }

  get head(): Head {
    return this.draft;
  }

  get branch(): Binary {
    return this.inUse;
  }

  override get tip(): Version {
    return this.draft === this.base && this.inUse === this.volume.branch ? this.volume.tip : super.tip;
  }

  allocateInode(): InodeNumber {
    return this.volume.allocateInode();
  }

  spill(list: List): void {
    this.volume.spill(list);
  }

  warn(message: string): void {
    this.volume.warn(message);
  }

  /** A branch that goes takes with it the merge bases that no others need, and what only a fork's ignored tree held becomes garbage. */
  set(names: Partial<Names>): void {
    const { branches = this.head.branches } = names;
    const gone = this.head.branches.filter(({ line }) => !branches.some((each) => each.line === line));
    this.update(names);
    if (gone.length === 0) return;
    this.trimBases();
    for (const { line } of gone) {
      const { local, waits } = this.head;
      this.update({
        local: local?.filter(({ fork }) => fork !== line + 1),
        waits: this.editor.remove(waits, line + 1),
      });
    }
    for (const { ignored } of gone) if (ignored) this.discard(ignored.discarded + weightOf(ignored.tree));
  }

  /** Takes a head that has been prepared elsewhere, and keeps every invariant by itself: a draft's, or this one at other addresses. */
  replaceHead(head: Head): void {
    this.draft = head;
    this.isReplaced = true;
    this.inUse = head.branches.some(({ name }) => name === this.inUse) ? this.inUse : head.branch;
  }

  /** Notes that a branch, by default the one in use, has taken a state of the branch whose line is `from`. */
  addBase(base: Pick<MergeBase, 'from' | 'at' | 'state'>, into = this.branchNamed(this.branch).line): void {
    this.update({ bases: withBase(this, { ...base, into }) });
    this.trimBases();
  }

  /** Adds an entry that another copy's undo log has. */
  addUndoEntry(entry: Omit<UndoEntry, 'key'>): void {
    this.update({ undoLog: unless(isUnreadable, () => withChange(this, entry)) });
  }

  /** Forgets the merges into the branch in use whose versions have been taken back, so that they can be made again. */
  forgetMerges(isTakenBack: (version: VersionNumber) => boolean): void {
    const { line } = this.branchNamed(this.branch);
    this.changeBases((base) =>
      base.into === line && base.at > 0 && isTakenBack(base.at) ? undefined : base,
    );
  }

  /** Drops every earlier state of the ignored trees. An undo then leaves ignored files alone, and a merge keeps both sides' copies. */
  dropOldIgnored(): void {
    this.trimUndoLog(() => true);
    this.changeBases((base) => (base.state.ignored ? withoutIgnored(base) : base));
    if (this.head.purges && purgesOf(this).length === 0) this.update({ purges: undefined });
    if (!unlessDamaged(() => waitsOf(this))) this.update({ waits: undefined });
  }

  changeSettings(change: SettingsChange): void {
    this.update({ settings: settingsWith(this, change) });
  }

  /** Appends to another branch from now on. The branch that is in use at the commit becomes the volume's. */
  useBranch(name: Binary): void {
    this.inUse = this.branchNamed(name).name;
  }

  /**
   * Makes a version on the branch in use, unless the tree is the tip's. The ignored files stay in the drive as `how` says,
   * which may take paths out of the new version.
   */
  append(next: NewVersion, how: Fitting = {}): Version | undefined {
    const { tree, ignored } = fitted(this, next.tree, { guardsDatabases: true, ...how });
    return this.appendAsItIs(tree === next.tree ? next : { ...next, tree, measured: undefined }, ignored);
  }

  /**
   * As `append`, for a caller that brings the ignored tree that fits, as a save does. Without one, the ignored files are hidden
   * until `showIgnored`; a repair needs that, since its trees may not be readable enough to fit.
   */
  appendAsItIs(next: NewVersion, ignored?: UnplacedIgnored): Version | undefined {
    const { tip: parent, branch: name } = this;
    this.volume.saveNodes(next.tree);
    const [old, before] = [this.ownIgnored, this.sharedState];
    const runs = next.runs?.map(({ id }) => id) ?? [];
    const changesIgnored = ignored !== undefined && !sameList(ignored.tree, this.ignoredTree);
    const isUndoable = changesIgnored && UNDOABLE.includes(next.cause);
    const isNewRun =
      runs.length > 0 && !unless(isUnreadable, () => hasEntryOfRun(this, runs[runs.length - 1]));
    let tip = parent;
    // A run or a command that changes only ignored files gets a version too, by which users can name it.
    if (!sameList(next.tree, parent.tree) || next.isForced || isUndoable || (changesIgnored && isNewRun)) {
      const branch = this.branchNamed(name);
      // A rollback must take no longer for a large change, and brings back only what history has had.
      const marks =
        changesIgnored && !next.rollsBackTo && unlessDamaged(() => this.marksOf(next, ignored.tree));
      tip = this.appendChild(parent, marks ? { ...next, ...marks } : next, branch.line);
      this.update({
        branches: this.head.branches.map((each) => (each === branch ? { ...each, tip: tip.number } : each)),
      });
    }
    if (ignored && !(sameList(ignored.tree, old?.tree) && (!ignored.tree || old?.beside === tip.number))) {
      this.setIgnored({ ...ignored, beside: tip.number });
      this.hasCountedBlocks = true;
    }
    this.knownTip = { head: this.head, branch: name, version: tip };
    if (isUndoable || (runs.length > 0 && (changesIgnored || tip !== parent))) {
      const after = this.sharedState;
      const discarded = (this.ownIgnored?.discarded ?? 0) - (old?.discarded ?? 0);
      const change = { time: next.time ?? Date.now(), runs, before, after, discarded };
      this.update({ undoLog: unless(isUnreadable, () => withChange(this, change)) });
      if (isNewRun || isUndoable) this.trimUndoLog();
      this.knownTip.head = this.head;
    }
    return tip === parent ? undefined : tip;
  }

  /** Makes a child of any version, and moves no branch. */
  appendChild(parent: Version, next: NewVersion, line = parent.line): Version {
    const { volume, head, deltas } = this;
    volume.saveNodes(next.tree);
    const relation = relate(this, next, parent);
    const addedBytes = this.hasCountedBlocks ? 0 : this.files.blocks.addedBytes;
    const version = versionFor(next, relation, { number: head.nextVersion, line, addedBytes });
    Object.assign(
      version,
      (this.bursts ??= new BurstTracker(volume.bursts)).next(parent, version, next.processId),
    );
    const layer2 = this.editor.put(head.layer2, versionLeaf(version, this.nodes.cipher));
    this.update({ layer2, nextVersion: version.number + 1 });
    this.hasCountedBlocks = true;
    const delta = volume.index.deltaOfNew(this.versions, version, relation, deltas.length);
    if (delta) deltas.push(delta);
    // The leaf of each version would otherwise keep the nodes in memory that the next one has replaced.
    if (next.changed && parent.tree.record !== 0 && !volume.onDemand) parent.tree.node = undefined;
    return version;
  }

  /** Appends a version that another copy of the volume has made, under the next number. It moves no branch, and is not indexed. */
  appendCopy(copy: Omit<Version, 'number' | 'burst'>): Version {
    const { head, versions } = this;
    const numbered = { ...copy, number: head.nextVersion };
    const parent = versions.parentOf(numbered);
    const version = { ...numbered, burst: parent && new BurstTracker().next(parent, numbered).burst };
    const layer2 = this.editor.put(head.layer2, versionLeaf(version, this.nodes.cipher));
    this.update({ layer2, nextVersion: version.number + 1 });
    return version;
  }

  /** Brings hidden ignored files into the drive. `edited` gives another tree in place of the tip's. */
  showIgnored(edited?: Pick<NewVersion, 'tree' | 'measured'>): void {
    if (this.drive.hidesIgnored) this.refit(edited);
  }

  /** Replaces the ignored tree, as a repair does after a loss. */
  replaceIgnored(changes: Partial<UnplacedIgnored>): void {
    this.setIgnored({ ...(this.ownIgnored as Ignored), ...changes });
    this.refit();
  }

  /** Drops from the undo log what has expired, and what `isVoid` accepts. A log that cannot be read goes whole, so that it stops no save. */
  trimUndoLog(isVoid: (entry: UndoEntry) => boolean = () => false): void {
    const old = this.head.undoLog;
    if (!old) return;
    const { undoLog, discarded = 0 } = unless(isUnreadable, () => trimmed(this, isVoid)) ?? {};
    if (undoLog?.entries === old.entries) return;
    this.update({ undoLog });
    this.discard(discarded);
  }

  /** Marks the head as that of a purge, so that every copy erases what has been removed. Earlier ignored trees may hold that too, and go. */
  notePurge(paths: readonly PurgedPath[]): void {
    this.dropOldIgnored();
    this.update({
      removals: this.base.removals + 1,
      purges: paths.length > 0 ? withPurge(this, paths) : this.head.purges,
    });
    this.changeSettings({ purged: this.head.removals });
  }

  /** Takes a list in which old versions have been replaced. `Rewriter` makes such a list. */
  replaceVersions(layer2: Link): void {
    this.rewritten = { older: this.base.layer2, newer: layer2 };
    this.update({ layer2, removals: this.base.removals + 1 });
  }

  /** Removes the versions from `first` to `last`, and returns their count. No other version may have one as its parent or base. */
  removeVersions(first: VersionNumber, last: VersionNumber): number {
    const { versions } = this;
    let { commits } = this.head;
    for (let number = first; commits && number <= last; number++) {
      const id = versions.find(number)?.commit?.id;
      if (id) commits = this.commitIds.remove(commits, id);
    }
    const [from, to] = [first, last + 1].map((number) => rankOfKey(this.nodes, versions.root, number));
    const layer2 = this.editor.splice(versions.root, from, to, undefined) as Link;
    this.update({ layer2, commits, removals: this.base.removals + 1 });
    return to - from;
  }

  /** Signs and stores the draft, with every node and block that is still pending. If that fails, the volume is as it was. */
  commit(
    token: { readonly volume: Volume; signAgain(): void },
    { numbers, counters }: CommitOptions = {},
  ): void {
    const { volume, base } = this;
    const { store, session, signingKey: key } = volume;
    if (token.volume !== volume || volume.head !== base)
      throw new Error('the transaction is not of the present head');
    if (this.draft === base && !numbers) return volume.useBranch(this.inUse);
    if (!volume.isDraft && (!key || !store.isWritable))
      throw new UnableError("the volume is open read-only, or without its owner's key");
    if (this.draft.removals !== base.removals && !this.isReplaced) this.followRewrite();
    else if (Date.now() - (this.draft.undoLog?.since ?? Infinity) > KEPT.ms) this.trimUndoLog();
    const tip =
      this.knownTip?.head === this.draft && this.knownTip.branch === this.inUse ? this.tip : undefined;
    if (volume.isDraft || !key) {
      for (const list of listsOf(this.draft)) volume.spill(list);
      return volume.moveTo(
        { head: { ...this.draft, ...numbers }, branch: this.inUse, bursts: volume.bursts },
        tip,
      );
    }
    const { publicKey } = key;
    const own = { session, sequence: numbers?.sequence ?? base.sequence + 1 };
    const head = { ...this.draft, ...numbers, ...own, publicKey, ...volume.inodes.partsFor(this.draft, own) };
    // The index goes first: a row too many is harmless, but a missing one would hide a version from the log.
    if (this.rewritten) volume.index.prepareForRewrite(this.rewritten, this.versions);
    if (base.session !== session && base.session !== '') store.transact(0, () => store.lineage.add(base));
    for (const list of listsOf(head)) volume.saveNodes(list);
    volume.endRecord();
    head.nextRecord = store.records.nextId;
    head.nextBlock = store.blocks.nextId;
    const { body, addresses } = encodeHead(head, this.encryption.head);
    const signed = { body: Buffer.from(body), addresses: Buffer.from(addresses), signature: key.sign(body) };
    store.flush(signed, counters);
    if (this.hasCountedBlocks) this.files.blocks.resetAddedBytes();
    const bursts = this.isReplaced ? new Map() : (this.bursts?.state ?? volume.bursts);
    volume.moveTo({ head, signed, branch: this.inUse, bursts }, tip);
    if (!this.isReplaced) volume.index.add(this.deltas, base.nextVersion);
  }

  private update(changes: Partial<Head>): void {
    this.draft = { ...this.draft, ...changes };
  }

  private marksOf({ tree, changed }: NewVersion, ignored: List): ReturnType<typeof marksAmong> {
    const { nodes, names, drive } = this;
    const changes = changed ?? changedInodes(nodes, { older: drive.root, newer: tree });
    return marksAmong(changes, drive, new Drive(new Tree(nodes, names, tree), ignored));
  }

  /** If some files stay on this machine, the head gets the tree twice: as the drive shows it, and without those. */
  private setIgnored(ignored: Ignored): void {
    const { localIgnored: old, fork, versions } = this;
    if (!old && (!this.rules.hasSeenLocal || this.volume.isDraft)) return this.setShared(ignored);
    const driveOf = ({ tree, beside }: Ignored) => {
      const version = versions.find(beside);
      return version && new Drive(versions.treeOf(version), tree);
    };
    for (const list of [ignored.tree, this.head.layer2]) if (list) seal(list, sha256);
    const [after, shared] = [driveOf(ignored) as Drive, this.sharedIgnored ?? NO_IGNORED];
    const before = old && driveOf(old);
    const followed = before && unlessDamaged(() => sharedPartOf(this, shared, before, after));
    const { discarded } = shared;
    this.setShared({
      ...(followed ?? sharedPartOf(this, { ...ignored, discarded }, undefined, after)),
      beside: ignored.beside,
    });
    this.update({ local: [...(this.head.local ?? []).filter((each) => each !== old), { ...ignored, fork }] });
    if (!old) this.changeSettings({ hasLocalRules: true });
  }

  private setShared(ignored: Ignored): void {
    const { head, branch } = this;
    const fork = head.branches.find((each) => each.name === branch && each.ignored);
    this.update(
      fork
        ? { branches: head.branches.map((each) => (each === fork ? { ...each, ignored } : each)) }
        : { ignored },
    );
  }

  private discard(bytes: number): void {
    const { ignored = NO_IGNORED } = this.head;
    if (bytes > 0) this.update({ ignored: { ...ignored, discarded: ignored.discarded + bytes } });
  }

  /** A list that cannot be read goes whole. Merges then start from where the branches parted. */
  private changeBases(change: (base: MergeBase) => MergeBase | undefined): void {
    const bases = unlessDamaged(() => changedBases(this, change));
    if (bases !== this.head.bases) this.update({ bases });
  }

  private trimBases(): void {
    const needed = this.head.bases && unlessDamaged(() => neededBases(this));
    this.changeBases((base) => ((needed?.has(base.key) ?? true) ? base : undefined));
  }

  /** Brings all that refers to versions in line with their removal or replacement. */
  private followRewrite(): void {
    const { branch } = this;
    for (const { name } of this.head.branches) {
      this.inUse = name;
      if (this.hasRewrittenDrive()) this.refit();
    }
    this.inUse = branch;
    this.trimUndoLog(({ before, after }) => this.hasLost(before) || this.hasLost(after));
    this.changeBases((base) =>
      !unlessDamaged(() => this.versions.has(base.state.version))
        ? undefined
        : this.hasLost(base.state)
          ? withoutIgnored(base)
          : base,
    );
  }

  /** True if the version of a state has been removed, or has another tree now. */
  private hasLost({ version }: DriveState): boolean {
    const [then, now] = [this.volume, this].map(({ versions }) =>
      unlessDamaged(() => versions.rootOf(version)),
    );
    return !now || (then !== undefined && !sameList(then, now));
  }

  /** True if a rewrite has given another tree to the version that the ignored tree fits. */
  private hasRewrittenDrive(): boolean {
    const ignored = this.ownIgnored;
    const isChanged = () =>
      ignored?.beside === this.tip.number &&
      !sameList(this.volume.versions.rootOf(ignored.beside), this.tip.tree);
    return Boolean(this.rewritten && ignored?.tree && unlessDamaged(isChanged));
  }

  /** Fits the ignored tree to the tip. That makes a version only if the tip has a path or an inode that is ignored. */
  private refit(edited?: Pick<NewVersion, 'tree' | 'measured'>): void {
    const next = { tree: this.tip.tree, ...edited, cause: 'change', program: 'flexfs' } as const;
    this.append(next, { guardsDatabases: edited !== undefined });
  }
}
