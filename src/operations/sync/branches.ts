/** Merges what we have done on one branch with what the other machine has. */
import { sha256 } from '../../encoding/sha256.js';
import type { Conflict } from '../../editing/merge-terms.js';
import { Merge } from '../../editing/merge.js';
import { emptyTreeLike, TreeDraft } from '../../editing/tree-draft.js';
import { seal } from '../../flexlist/codec.js';
import { type Link, type List, sameList } from '../../flexlist/node.js';
import type { Branch, Head } from '../../format/head.js';
import type { Ignored } from '../../format/ignored.js';
import type { Inode } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import type { DriveState } from '../../format/undo-log.js';
import { leadsTo } from '../../format/version.js';
import { replacementsOf } from '../../history/saves.js';
import { DamageError } from '../../util/errors.js';
import type { Job } from '../../util/job.js';
import { Drive } from '../../volume/drive.js';
import { fitted } from '../../volume/ignoring/fit.js';
import { THIS_MACHINE } from '../../volume/origin.js';
import { Tree } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import { waitsOf } from '../../volume/waits.js';
import type { WriterToken } from '../../volume/writer-token.js';
import type { Base } from './base.js';
import type { Carrier } from './carrier.js';
import { noteConflicts } from './conflicts.js';
import type { InodeMap } from './inode-map.js';
import { freeLabel } from './names.js';
import { SYNC_PROGRAM } from '../../volume/authorship.js';

/** What one round of a merge works with. `token` is for the draft of the result. */
export interface Round {
  readonly token: WriterToken;
  readonly ours: Volume;
  readonly base: Base;
  readonly carrier: Carrier;
  readonly inodes: InodeMap;
  readonly job: Job;
  /** True to merge what a purge has taken out of our tips as a deletion, since the purge itself is given up. */
  readonly takesBack: boolean;
}

function sameState(a: DriveState, b: DriveState): boolean {
  return a.version === b.version && sameList(a.ignored, b.ignored);
}

/** One of our branches. Its steps come in the order of the methods. */
export class BranchMerge {
  /** `adopt`: they have not changed it, so it goes on as ours does. `add`: they lack it. */
  private action: 'none' | 'adopt' | 'add' | 'merge' = 'none';
  /** Our changes, as the pairs of states that lead through them. */
  private stretches: (readonly [DriveState, DriveState])[] = [];
  private readonly before: Branch | undefined;
  /** False unless it is a fork, or the branch that shows the shared ignored files here. */
  private readonly hasIgnored: boolean;

  constructor(
    private readonly round: Round,
    readonly own: Branch,
  ) {
    const { base, ours } = round;
    this.before = base.head.branches.find(({ line }) => line === own.line);
    const sharing = ours.head.branches.filter(({ ignored }) => !ignored);
    const showing = sharing.filter(({ tip }) => tip === ours.head.ignored?.beside);
    const shows = showing.find(({ name }) => name === ours.branch) ?? showing.at(0) ?? sharing.at(0);
    this.hasIgnored = own.ignored !== undefined || shows === own;
  }

  /** The branch in the result, if it is there. */
  get theirs(): Branch | undefined {
    const { token, carrier } = this.round;
    const line = carrier.branchLines.get(this.own.line) ?? this.before?.line;
    return token.volume.head.branches.find((each) => each.line === line);
  }

  /** Our newest version that the result needs, or undefined if it needs none. */
  get tip(): number | undefined {
    return this.action === 'none' ? undefined : this.stretches[this.stretches.length - 1][1].version;
  }

  /** Decides what becomes of the branch, and on which line its new versions go. One that `isMounted` stays even if they have deleted it. */
  plan(isMounted: boolean): void {
    const { own, before, theirs } = this;
    const { token, ours, base, carrier, takesBack } = this.round;
    const [start, end] = [
      before ? this.stateOf(base.head, before) : { version: -1, ignored: undefined },
      this.stateOf(ours.head, own),
    ];
    const wait = base.head.waits ? undefined : waitsOf(ours).find(({ line }) => line === own.line);
    this.stretches = !wait
      ? [[start, end]]
      : sameState(wait.after, end)
        ? [[start, wait.before]]
        : [
            [start, wait.before],
            [wait.after, end],
          ];
    const isPurged =
      takesBack && !sameList(ours.versions.rootOf(own.tip), token.volume.versions.rootOf(own.tip));
    const hasChanged =
      isPurged ||
      this.stretches.some(([from, to]) => !sameState(from, to)) ||
      Boolean(own.ignored && !before?.ignored && !theirs?.ignored);
    if (!theirs) {
      if (!hasChanged && !isMounted) return;
      const line = carrier.newLine();
      this.action = 'add';
      carrier.branchLines.set(own.line, line);
      return void carrier.lines.set(own.line, { line });
    }
    const { line } = theirs;
    carrier.branchLines.set(own.line, line);
    if (!hasChanged) return;
    const isBaseGone = start.version >= 0 && carrier.standInFor(start.version, own.line) !== undefined;
    const isTheirsSame = sameState(
      { ...start, version: carrier.numberOf(start.version) ?? -1 },
      this.stateOf(token.volume.head, theirs),
    );
    this.action =
      isTheirsSame && this.stretches.length === 1 && !takesBack && !isBaseGone ? 'adopt' : 'merge';
    if (this.action === 'adopt') carrier.lines.set(own.line, { line });
    else if (carrier.lines.get(own.line)?.sideOf === undefined)
      carrier.lines.set(own.line, { line: carrier.newLine(), sideOf: line });
  }

  /** Gives the result our tip and our ignored files, unless the two sides have to be merged. Our versions must have been carried. */
  async adopt(): Promise<void> {
    const { own, action, theirs } = this;
    const { token, ours, carrier, inodes, job } = this.round;
    if (action !== 'add' && action !== 'adopt') return;
    const state = this.stretches[this.stretches.length - 1][1];
    const tip = carrier.numberOf(state.version) as number;
    const whole = this.ignoredOf(ours.head, own);
    const tree = await inodes.tableOf(state.ignored, job, { isIgnored: true });
    const ignored = whole && { ...whole, tree, beside: tip };
    token.change((transaction) => {
      const { head } = transaction;
      const isFork = own.ignored !== undefined || theirs?.ignored !== undefined;
      const line = carrier.branchLines.get(own.line) as number;
      const branch = {
        name: theirs?.name ?? freeLabel(transaction, own.name),
        line,
        tip,
        ...(isFork && { ignored: ignored ?? theirs?.ignored }),
      };
      const branches = theirs
        ? head.branches.map((each) => (each.line === line ? branch : each))
        : [...head.branches, branch];
      transaction.replaceHead({
        ...head,
        branches,
        ignored: isFork || !theirs ? head.ignored : (ignored ?? head.ignored),
      });
    });
  }

  /** Makes our changes on their tip, as one version. A new branch may have changed the shared ignored files, which go to their default branch. */
  async merge(): Promise<Conflict[]> {
    const { own, action, hasIgnored } = this;
    const { token, ours, base } = this.round;
    const bringsIgnored =
      action === 'add' &&
      hasIgnored &&
      !own.ignored &&
      !sameList(ours.head.ignored?.tree, base.head.ignored?.tree);
    if (bringsIgnored) {
      const { version, ignored } = this.stretches[this.stretches.length - 1][1];
      this.stretches = [
        [
          { version, ignored: base.head.ignored?.tree },
          { version, ignored },
        ],
      ];
    } else if (action !== 'merge') {
      return [];
    }
    token.volume.useBranch((this.theirs as Branch).name);
    if (hasIgnored) token.change((transaction) => transaction.showIgnored());
    return this.mergeFrom(base.hasLists).catch((error: unknown) => {
      // A cache may lack a part of the shared ignored tree, which the remote has collected since.
      if (!(error instanceof DamageError)) throw error;
      return this.mergeFrom(false, true);
    });
  }

  /** With `skipsUnchanged`, an ignored tree that we have not changed is not read at all. */
  private async mergeFrom(hasBaseLists: boolean, skipsUnchanged = false): Promise<Conflict[]> {
    const { hasIgnored } = this;
    const stretches = this.stretches.map((ends) =>
      skipsUnchanged && sameList(ends[0].ignored, ends[1].ignored)
        ? ends.map((end) => ({ ...end, ignored: undefined }))
        : ends,
    );
    const { token, carrier, job } = this.round;
    const { volume } = token;
    const [draft, made, conflicts] = [
      new TreeDraft(volume),
      new Map<InodeNumber, InodeNumber>(),
      [] as Conflict[],
    ];
    const [[{ version: first }]] = stretches;
    const since = volume.versions.find(carrier.standIns.get(first) ?? carrier.numberOf(first) ?? -1);
    const { tip } = volume;
    const successors =
      since && leadsTo(since, tip)
        ? (inode: Inode) => replacementsOf(volume, inode.number, since, tip)
        : undefined;
    const options = {
      source: volume,
      onConflict: 'keepBoth',
      name: THIS_MACHINE,
      isOfBranch: true,
      isLive: true,
      coversIgnored: hasIgnored,
      successors,
    } as const;
    job.setProgress(() => `Merging: ${draft.edits} edits`);
    for (const [index, [from, to]] of stretches.entries()) {
      const isUnchanged = sameList(from.ignored, to.ignored);
      const base =
        index > 0 ? await this.driveOf(from) : await this.startOf(from, hasBaseLists || isUnchanged);
      const theirs = await this.driveOf(
        to,
        from.version === to.version && !this.round.takesBack ? base.root : undefined,
      );
      const merge = new Merge(draft, { base, theirs }, options, job, made);
      await merge.run();
      conflicts.push(
        ...merge.conflicts,
        ...Array.from(merge.left.values(), ({ path, refs }) => ({ path, refs, clash: 'unit' as const })),
      );
    }
    const last = stretches[stretches.length - 1][1];
    const source = carrier.numbers.get(last.version);
    const side = source === undefined ? undefined : volume.versions.get(source);
    token.change((transaction) => {
      // Each side line ends in a version of its branch, which says where its saves went. Ignored files alone make none.
      const isForced = side?.sideOf !== undefined && last.version >= this.round.base.head.nextVersion;
      draft.appendTo(transaction, {
        cause: isForced ? 'merge' : 'change',
        program: SYNC_PROGRAM,
        source,
        isForced,
      });
      if (side && isForced && (transaction.head.bases ?? this.round.ours.head.bases))
        transaction.addBase({
          from: side.line,
          at: transaction.tip.number,
          state: { version: side.number, ignored: undefined },
        });
      noteConflicts(transaction, conflicts);
    });
    return conflicts;
  }

  private ignoredOf(head: Head, branch: Branch): Ignored | undefined {
    return this.hasIgnored ? (branch.ignored ?? head.ignored) : undefined;
  }

  private stateOf(head: Head, branch: Branch): DriveState {
    return { version: branch.tip, ignored: this.ignoredOf(head, branch)?.tree };
  }

  private treeFrom(root: Link): Tree {
    const { nodes, names } = this.round.ours;
    return new Tree(nodes, names, root);
  }

  /** The result's copy of a version is preferred, since that has had every purge. */
  private async rootOf(version: number, prefersOurs = false): Promise<List> {
    const { token, ours, carrier, inodes, job } = this.round;
    const carried = token.volume.versions.rootOf(
      carrier.standIns.get(version) ?? carrier.numberOf(version) ?? -1,
    );
    return (
      (prefersOurs ? undefined : carried) ??
      (await inodes.tableOf(ours.versions.rootOf(version), job)) ??
      carried
    );
  }

  private async driveOf({ version, ignored }: DriveState, root?: Link): Promise<Drive> {
    const { inodes, job, takesBack } = this.round;
    const tree = this.treeFrom(root ?? ((await this.rootOf(version, takesBack)) as Link));
    const drive = new Drive(tree, await inodes.tableOf(ignored, job, { isIgnored: true }));
    return drive.ignoredRoot && this.round.carrier.isReplayed(version) ? this.refitted(drive) : drive;
  }

  /** The drive that both had. If its version is gone, that is the nearest one before, or else an empty drive. */
  private async startOf({ version, ignored }: DriveState, hasIgnored: boolean): Promise<Drive> {
    const { token, ours, base, carrier } = this.round;
    let root = (await this.rootOf(version)) ?? base.treeOf(version);
    const own = ours.versions.get(this.own.tip);
    for (const { versions } of root || version < 0 ? [] : [ours, token.volume]) {
      for (const each of versions.from(Math.min(version, carrier.firstNew - 1), true))
        if (leadsTo(each, own)) {
          root ??= each.tree;
          break;
        }
    }
    root ??= emptyTreeLike(ours, ours.versions.treeOf(own)).root;
    const drive = await this.driveOf({ version, ignored: hasIgnored ? ignored : undefined }, root);
    const whole = this.before && this.ignoredOf(base.head, this.before);
    if (!drive.ignoredRoot || (whole ?? base.head.ignored)?.beside === version || carrier.isReplayed(version))
      return drive;
    return this.refitted(drive);
  }

  /** Fits a drive's ignored tree to its versioned one, which it was not made beside. */
  private refitted({ root, ignoredRoot }: Drive): Drive {
    const { token } = this.round;
    const fit = fitted(token.volume, root, { edited: { tree: ignoredRoot, count: 0, bytes: 0 } });
    for (const list of [fit.tree, fit.ignored?.tree]) if (list) seal(list, sha256);
    return new Drive(this.treeFrom(fit.tree), fit.ignored?.tree);
  }
}
