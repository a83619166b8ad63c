/** Copies our unpushed versions to the end of the other side's list. Each keeps its tree, its time and its author, and gets a new number. */
import { type Link, type List } from '../../flexlist/node.js';
import { sameList } from '../../flexlist/node.js';
import type { VersionNumber } from '../../format/kinds.js';
import { rangesOfNumbers } from '../../format/losses.js';
import { leadsTo, type Version } from '../../format/version.js';
import { unlessDamaged } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { changedRangesInTurns } from '../../volume/changed-ranges.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';
import type { Base } from './base.js';
import type { InodeMap } from './inode-map.js';
import type { Replay } from './replay.js';

/** The line that versions go to. `sideOf` is set for a side line. */
type Line = Pick<Version, 'line' | 'sideOf'>;

export class Carrier {
  readonly numbers = new Map<VersionNumber, VersionNumber>();
  /** By our line. One that is not listed gets a new line. */
  readonly lines = new Map<number, Line>();
  /** By the line of each of our branches, the line that the branch has in the result. */
  readonly branchLines = new Map<number, number>();

  /** For each of our old versions that `replay` must not build on, the version of theirs that takes its place. */
  readonly standIns = new Map<VersionNumber, VersionNumber>();
  private readonly replayed = new Set<VersionNumber>();

  /** Our versions below this are theirs too, unless they have been pruned there. */
  readonly firstNew: VersionNumber;

  /** `token` is for the draft of the result. */
  constructor(
    private readonly token: WriterToken,
    private readonly inodes: InodeMap,
    private readonly base: Base,
    private readonly replay?: Replay,
  ) {
    this.firstNew = base.head.nextVersion;
  }

  /** The version of theirs on which to replay what we have made from an old one, if that is needed. `line` is that of our branch. */
  standInFor(old: VersionNumber | undefined, line: number): VersionNumber | undefined {
    const {
      replay,
      standIns,
      token: {
        volume: { versions, head },
      },
    } = this;
    if (!replay || old === undefined || old >= this.firstNew) return undefined;
    const tip = head.branches.find((each) => each.line === (this.branchLines.get(line) ?? line))?.tip;
    if (standIns.has(old) || (versions.has(old) && !replay.hasPurges)) return standIns.get(old);
    standIns.set(old, versions.has(old) ? old : (tip ?? head.branches[0].tip));
    return standIns.get(old);
  }

  /** True if one of our versions has been made anew on a version of theirs, or is the one that this has replaced. */
  isReplayed(old: VersionNumber): boolean {
    return this.replayed.has(old) || this.standIns.has(old);
  }

  /** The number of one of our versions in the result, if it is there. */
  numberOf(old: VersionNumber | undefined): VersionNumber | undefined {
    if (old === undefined) return undefined;
    return (
      this.numbers.get(old) ?? (old < this.firstNew && this.token.volume.versions.has(old) ? old : undefined)
    );
  }

  newLine(): number {
    const line = this.token.volume.head.nextLine;
    this.token.change((transaction) => transaction.set({ nextLine: line + 1 }));
    return line;
  }

  /** Makes sure that one of our versions is in the result, and resolves to its number there. */
  async carry(ours: Volume, number: VersionNumber, job: Job): Promise<VersionNumber> {
    const known = this.numberOf(number);
    if (known !== undefined) return known;
    const { token, inodes } = this;
    const { versions, editor } = token.volume;
    const old = ours.versions.get(number);
    if (old.parent !== undefined && old.parent >= this.firstNew) await this.carry(ours, old.parent, job);
    const standIn = this.standInFor(old.parent, old.sideOf ?? old.line);
    const parent = standIn === undefined ? this.parentOf(old) : versions.get(standIn);
    const shared =
      old.parent !== undefined && old.parent < this.firstNew ? this.rootIn(ours, old.parent) : undefined;
    let tree = await inodes.tableOf(old.tree, job, { shared });
    if (this.replay && parent && (standIn !== undefined || this.replayed.has(old.parent ?? -1))) {
      const older = await inodes.tableOf(this.rootIn(ours, old.parent as VersionNumber) as Link, job);
      tree = await this.replay.treeOn(parent, { older, newer: tree }, job);
      this.replayed.add(number);
    }
    // The changed ranges stay as they are if they are still between the same two trees.
    const base = token.volume.versions.find(this.numberOf(old.base) ?? -1);
    const keepsChanges =
      base && tree === old.tree && sameList(base.tree, this.rootIn(ours, old.base as VersionNumber));
    const changes = keepsChanges
      ? old.changes
      : await changedRangesInTurns(editor, { older: parent?.tree, newer: tree }, job);
    const { line, sideOf } = this.lineOf(old);
    const source = (each: VersionNumber | undefined) =>
      each === undefined || each < this.firstNew ? each : this.numbers.get(each);
    const copy = {
      ...old,
      ...{ line, sideOf, changes },
      // An exact rollback shares the very nodes of its target.
      tree: keepsChanges && sameList(base.tree, tree) ? base.tree : tree,
      parent: parent?.number,
      base: keepsChanges ? base.number : parent?.number,
      forks: !parent
        ? []
        : line === parent.line
          ? parent.forks
          : [...parent.forks, { line: parent.line, last: parent.number }],
      isReparented:
        old.isReparented ??
        ((old.machine !== undefined && parent?.number !== this.numberOf(old.parent)) || undefined),
      source: source(old.source),
      sourceEnd: source(old.sourceEnd),
      resumes: this.numbers.get(old.resumes ?? -1),
      departures: old.departures?.map((each) => ({ ...each, inode: inodes.numberOf(each.inode) })),
      unignored: this.unignoredOf(old),
    };
    const { number: copied } = token.change((transaction) => transaction.appendCopy(copy));
    this.numbers.set(number, copied);
    return copied;
  }

  /** A cache may have lost the way to an old version, and then has the tree from its note of the base. */
  private rootIn({ versions }: Volume, number: VersionNumber): List {
    return (
      unlessDamaged(() => versions.rootOf(number)) ?? this.base.treeOf(number) ?? versions.rootOf(number)
    );
  }

  private unignoredOf({ unignored }: Version): Version['unignored'] {
    const { inodes } = this;
    if (!unignored || inodes.contested.length === 0) return unignored;
    return rangesOfNumbers(
      unignored.flatMap(([first, last]) =>
        Array.from({ length: last - first + 1 }, (_, index) => inodes.numberOf(first + index)),
      ),
    );
  }

  /** If they have pruned a version's parent, it gets the nearest ancestor that they have. */
  private parentOf(old: Version): Version | undefined {
    const { versions } = this.token.volume;
    const number = this.numberOf(old.parent);
    if (number !== undefined) return versions.get(number);
    for (const each of old.parent === undefined ? [] : versions.from(old.parent, true))
      if (leadsTo(each, old)) return each;
    return undefined;
  }

  private lineOf({ number, line, sideOf }: Version): Line {
    // An old version that they have pruned comes back alone.
    if (number < this.firstNew) return { line: this.newLine() };
    if (!this.lines.has(line))
      this.lines.set(line, { line: this.newLine(), sideOf: this.branchLines.get(sideOf ?? -1) });
    return this.lines.get(line) as Line;
  }
}
