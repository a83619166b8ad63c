/** Reads every node and block of every version and of the ignored trees, and lists all the damage. */
import { NAME_LISTS } from '../../audit/head-walk.js';
import { IGNORED_TREE, numberedIgnoredTrees } from '../../audit/sampler.js';
import type { Hash } from '../../encoding/bytes.js';
import { ListDiff } from '../../flexlist/diff.js';
import { addressOf, type BlockRef, type Leaf, type Link, type List, sameCopy } from '../../flexlist/node.js';
import { LOCKED } from '../../format/cipher.js';
import type { VersionNumber } from '../../format/kinds.js';
import { Losses } from '../../format/losses.js';
import { type Version, versionOf } from '../../format/version.js';
import { compareCopies } from '../../store/compare-copies.js';
import type { Store } from '../../store/store.js';
import { unlessDamaged } from '../../util/errors.js';
import type { Volume } from '../../volume/volume.js';
import { type Finding, inIgnoredTree, tryPathOf } from './findings.js';
import { ListChecker, UNREADABLE } from './list-checker.js';
import { LostRows } from './lost-rows.js';

export interface Verification {
  readonly findings: readonly Finding[];
  readonly versions: number;
  readonly blocks: number;
  readonly bytes: number;
  readonly lost: LostRows;
}

/**
 * The damage on one line, which is the versions made on one branch. Findings are keyed by inode number, or by
 * the address of a lost part of the inode table.
 */
interface Line {
  /** The newest version checked so far. `open` holds the damage that this version has. */
  last: number;
  readonly open: Map<string, Finding>;
  readonly all: [string, Finding][];
}

function keyOf(link: Link, leaf: Leaf): string {
  return leaf === UNREADABLE ? addressOf(link) : String(leaf.key);
}

/**
 * Checks each version against its parent, so what they share is read once and its damage is carried forward.
 */
class Verifier {
  readonly checker: ListChecker;
  readonly findings: Finding[] = [];
  versions = 0;
  private readonly lines = new Map<number, Line>();

  constructor(
    private readonly volume: Volume,
    lost: LostRows,
    private readonly onProgress: () => void,
    isWanted?: (block: BlockRef) => boolean,
  ) {
    this.checker = new ListChecker(volume, lost, onProgress, isWanted);
  }

  run(): void {
    const { checker, findings, onProgress } = this;
    for (const name of [...NAME_LISTS, 'purges'] as const) {
      const damage = checker.check(this.volume.head[name]);
      if (damage)
        findings.push({
          reason: `the list of ${name} is damaged`,
          ranges: [],
          isAccepted: damage.isAccepted,
        });
    }
    for (const { link, leaf } of checker.leaves(this.volume.head.layer2)) {
      if (leaf === UNREADABLE) {
        findings.push({
          reason: `the list of versions has lost ${link.rank} from here on`,
          first: link.key,
          last: link.key,
          ranges: [],
        });
      } else {
        this.checkVersion(versionOf(leaf, LOCKED));
        this.versions++;
      }
      onProgress();
    }
    for (const { open, last } of this.lines.values())
      for (const finding of open.values()) finding.last = last;
    this.checkIgnoredTrees();
    const { undoLog, bases, waits } = this.volume.head;
    for (const [list, use] of [
      [undoLog?.entries, 'undo'],
      [bases, 'merges'],
      [waits, 'changes that wait for open files'],
    ] as const) {
      const faults = this.faultsOfEarlier(list);
      const reason = `the earlier states of ignored files, which are kept for ${use}, are damaged`;
      if (faults.length > 0) findings.push({ reason, ranges: [], isAccepted: faults.every(Boolean) });
    }
  }

  /** The inodes that `newer` does not share with `older`, each with its list in `older`. */
  private *inodesBeyond(older: List, newer: List) {
    const { checker } = this;
    const diff = new ListDiff(checker, { older, newer }, 'key', sameCopy);
    for (let found = diff.next(); found; found = diff.next()) {
      const before = found.older && found.newer ? (checker.open(found.older) as Leaf) : undefined;
      for (const inode of checker.leaves(found.newer)) yield { ...inode, sound: before?.weighedList };
    }
  }

  /** Forks share most of their ignored files, so each tree is checked against the last one that was sound. */
  private checkIgnoredTrees(): void {
    const { volume, findings } = this;
    let checked: List;
    const local = (volume.head.local ?? []).map(({ fork, tree }) => ({ number: IGNORED_TREE - fork, tree }));
    for (const { number, tree } of [...numberedIgnoredTrees(volume.head), ...local]) {
      const count = findings.length;
      for (const inode of this.inodesBeyond(checked, tree)) {
        const finding = this.checkInode(number, inode, inode.sound);
        if (finding) findings.push({ ...finding, ...inIgnoredTree(number, volume) });
      }
      if (findings.length === count) checked = tree;
    }
  }

  /** Checks each ignored tree of the undo log, or of the merge bases, against the next newer one. Returns for each fault whether it is accepted. */
  private faultsOfEarlier(list: List): boolean[] {
    const { checker } = this;
    const entries = [...checker.leaves(list)];
    const faults = entries.flatMap(({ link, leaf }) => (leaf === UNREADABLE ? checker.lose(link) : []));
    let checked = this.volume.head.ignored?.tree;
    for (const tree of entries.flatMap(({ leaf }) => leaf.lists).reverse()) {
      for (const { link, leaf, sound } of this.inodesBeyond(checked, tree)) {
        const fault =
          leaf === UNREADABLE ? checker.lose(link) : checker.check(leaf.weighedList, sound)?.isAccepted;
        if (fault !== undefined) faults.push(fault);
      }
      checked = tree ?? checked;
    }
    return faults;
  }

  /** Checks what an inode's list does not share with `sound`. */
  private checkInode(
    version: VersionNumber,
    { link, leaf }: { link: Link; leaf: Leaf },
    sound?: List,
  ): Finding | undefined {
    const { checker, volume } = this;
    if (leaf === UNREADABLE) {
      const reason = `the records of ${link.rank} files and folders, from inode ${link.key} on, are lost`;
      return { reason, ranges: [], isAccepted: checker.lose(link) };
    }
    const damage = checker.check(leaf.weighedList, sound);
    if (!damage) return undefined;
    const { reasons, ranges, isAccepted } = damage;
    const path = tryPathOf(volume, version, leaf.key);
    return { reason: reasons.join(', and '), inode: leaf.key, path, ranges, isAccepted };
  }

  private checkVersion(version: Version): void {
    const { checker } = this;
    const { number } = version;
    const lostRanges = checker.check(version.changes);
    if (lostRanges) {
      this.findings.push({
        isAccepted: lostRanges.isAccepted,
        reason: 'the list of changed ranges is damaged',
        first: number,
        last: number,
        ranges: [],
      });
    }
    const parent = unlessDamaged(() => this.volume.versions.parentOf(version));
    const line = this.lineOf(version, parent);
    const ended = new Map(parent ? [] : line.open);
    const begun = new Map<string, Finding>();
    const diff = new ListDiff(checker, { older: parent?.tree, newer: version.tree }, 'key', sameCopy);
    for (let found = diff.next(); found; found = diff.next()) {
      for (const { link, leaf } of checker.leaves(line.open.size > 0 ? found.older : undefined)) {
        const key = keyOf(link, leaf);
        const finding = line.open.get(key);
        if (finding) ended.set(key, finding);
      }
      const older = found.older && found.newer ? (checker.open(found.older) as Leaf) : undefined;
      for (const { link, leaf } of checker.leaves(found.newer)) {
        const key = keyOf(link, leaf);
        const sound = older?.key === leaf.key && !line.open.has(key) ? older.weighedList : undefined;
        const finding = this.checkInode(number, { link, leaf }, sound);
        if (finding) begun.set(key, { ...finding, first: number });
      }
    }
    this.continueFindings(line, ended, begun);
    line.last = number;
  }

  /**
   * Closes the findings that ended and opens the new ones. If a changed file still has the same damage, its
   * finding stays open.
   */
  private continueFindings(line: Line, ended: Map<string, Finding>, begun: Map<string, Finding>): void {
    const essence = (finding?: Finding) =>
      finding && JSON.stringify([finding.reason, finding.path, finding.ranges, finding.isAccepted]);
    for (const [key, finding] of ended) {
      if (essence(finding) === essence(begun.get(key))) {
        begun.delete(key);
      } else {
        finding.last = line.last;
        line.open.delete(key);
      }
    }
    for (const [key, finding] of begun) this.begin(line, key, finding);
  }

  private begin(line: Line, key: string, finding: Finding): void {
    line.open.set(key, finding);
    line.all.push([key, finding]);
    this.findings.push(finding);
  }

  /** The state of a version's line. A new line starts with the damage that its first version's parent has. */
  private lineOf(version: Version, parent: Version | undefined): Line {
    let line = this.lines.get(version.line);
    if (line) return line;
    this.lines.set(version.line, (line = { last: version.number - 1, open: new Map(), all: [] }));
    for (const [key, finding] of (parent && this.lines.get(parent.line)?.all) ?? []) {
      const { first = 0, last = Infinity } = finding;
      const number = (parent as Version).number;
      if (first <= number && number <= last)
        this.begin(line, key, { ...finding, first: version.number, last: undefined });
    }
    return line;
  }
}

/** Reads every node, and the blocks that are wanted. */
export function verifyVersions(
  volume: Volume,
  lost: LostRows,
  onProgress: (done: Verification) => void,
  isWanted?: (block: BlockRef) => boolean,
): Verification {
  const verifier: Verifier = new Verifier(volume, lost, () => onProgress(state()), isWanted);
  const { checker, findings } = verifier;
  const state = () => ({
    findings,
    versions: verifier.versions,
    blocks: checker.blocks,
    bytes: checker.bytes,
    lost,
  });
  verifier.run();
  // Drop findings that cover no version: a branch inherited them, and its first version repaired the file.
  return { ...state(), findings: findings.filter(({ first = 0, last = first }) => first <= last) };
}

/** The damage that a store has worked around so far, in words. */
export function faultsMetBy({ store: { faults, rescuer } }: Volume): string[] {
  const rows = rescuer?.counts.unwritten ?? 0;
  return [
    ...faults.all,
    ...(rows > 0 ? [`${rows} of the store's rows could be read only from other places`] : []),
  ];
}

function differingCopies(store: Store, onProgress: () => void): string[] {
  let count = 0;
  for (const rows of compareCopies(store)) {
    count += rows.length;
    onProgress();
  }
  return count > 0 ? [`${count} of the store's records differ from their second copies`] : [];
}

/**
 * Reads every version in full, and the second copies. Meanwhile SQLite checks its own structure. `accepted` has the hashes
 * of the loss that the owner has accepted.
 */
export async function verifyVolume(
  volume: Volume,
  onProgress: (done: Verification) => void = () => {},
  accepted: ReadonlySet<Hash> = new Set(),
  isWanted?: (block: BlockRef) => boolean,
): Promise<Verification> {
  const { store, head } = volume;
  const structure = store.structuralFault();
  let done: Verification;
  let differing: string[];
  try {
    done = verifyVersions(volume, new LostRows(Losses.of(head), accepted), onProgress, isWanted);
    differing = differingCopies(store, () => onProgress(done));
    store.paths.check();
  } finally {
    // The other thread must let go of the store before the caller closes it.
    await Promise.allSettled([structure]);
  }
  const fault = await structure;
  const faults = [
    ...(fault ? [`the database's own structure is damaged: ${fault}`] : []),
    ...differing,
    ...faultsMetBy(volume),
  ];
  return {
    ...done,
    findings: [...done.findings, ...faults.map((reason) => ({ reason, ranges: [], isHarmless: true }))],
  };
}
