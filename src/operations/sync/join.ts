/**
 * Joins our history to another machine's, in a draft that starts at their head.
 *
 * Our unpushed versions get the numbers after theirs. On a branch that both have changed, they form a side line, and one more version
 * merges it. Saves go on meanwhile, so the work comes in rounds: each takes what we have done since the one before.
 */
import type { Conflict } from '../../editing/merge-terms.js';
import type { Binary } from '../../encoding/bytes.js';
import { changedLeaves } from '../../flexlist/diff.js';
import { sameList } from '../../flexlist/node.js';
import { hasDiscardedMuch, type Head } from '../../format/head.js';
import type { VersionNumber } from '../../format/kinds.js';
import { FOREVER, isInRanges, Losses, overlap, type Ranges, rangesOfNumbers } from '../../format/losses.js';
import { purgingRewriter } from '../../upkeep/purge/remove-paths.js';
import type { Job } from '../../util/job.js';
import { deleteBranch } from '../../volume/labels.js';
import { hashOfPurged, type Doomed } from '../../volume/purges.js';
import type { Volume } from '../../volume/volume.js';
import { waitsOf } from '../../volume/waits.js';
import type { WriterToken } from '../../volume/writer-token.js';
import { type Base, baseAt } from './base.js';
import { BranchMerge, type Round } from './branches.js';
import { Carrier } from './carrier.js';
import { noteConflicts } from './conflicts.js';
import { InodeMap } from './inode-map.js';
import { changedTags, mergeEarlierStates, mergeSettings, mergeTags } from './names.js';
import { findPurged, purgesOnlyIn } from './purges.js';
import { Replay } from './replay.js';

export interface JoinOptions {
  /** Give up our prunes, purges and new passphrase, which an append-only server refuses. */
  readonly takesBack: boolean;
  isMounted(branch: Binary): boolean;
}

export class Join {
  readonly conflicts: Conflict[] = [];
  readonly inodes: InodeMap;
  readonly carrier: Carrier;
  /** Versions of theirs that we had pruned. */
  readonly pruned: VersionNumber[] = [];
  /** True once old versions differ from what either side had. */
  hasPurged = false;
  /** In a Git volume, how many refs it has changed. */
  refs = 0;
  /** True for a cache whose remote has removed something since the base. Rows of our head may then be gone for good. */
  readonly mayLackBase: boolean;
  private readonly replay: Replay | undefined;
  private readonly theirs: Volume;
  private isFirstRound = true;

  /** `volume` is ours, and `token` is for the draft. */
  constructor(
    private readonly volume: Volume,
    private readonly token: WriterToken,
    private base: Base,
    private readonly options: JoinOptions,
  ) {
    this.theirs = volume.draftAt(token.volume.head);
    this.inodes = new InodeMap(volume, base, this.theirs.head);
    this.mayLackBase = volume.onDemand !== undefined && this.theirs.head.removals > base.head.removals;
    this.replay = this.mayLackBase ? new Replay(token.volume, purgesOnlyIn(this.theirs, volume)) : undefined;
    this.carrier = new Carrier(token, this.inodes, base, this.replay);
  }

  /** Brings in what has led to `head` since the last round. */
  async take(head: Head, job: Job): Promise<void> {
    const { token, base, carrier, inodes } = this;
    const { takesBack } = this.options;
    const ours = this.volume.draftAt({ ...head, local: undefined });
    ours.useBranch(this.volume.branch);
    const round = { token, ours, base, carrier, inodes, job, takesBack };
    if (ours.kind.isFedByPushes) await this.takeRefs(ours);
    else await this.takeFiles(round);
    token.change((transaction) => mergeSettings(transaction, ours, base, carrier, !takesBack));
    if (this.isFirstRound && !takesBack && !this.mayLackBase && head.removals > base.head.removals)
      await this.notePruned(head, job);
    [this.base, this.isFirstRound] = [baseAt(head), false];
  }

  /** The name that one of our branches has in the result. */
  nameOf(branch: Binary): Binary {
    const { line } = this.volume.branchNamed(branch);
    const own = this.carrier.branchLines.get(line) ?? line;
    return this.token.volume.head.branches.find((each) => each.line === own)?.name ?? branch;
  }

  private async takeRefs(ours: Volume): Promise<void> {
    const { paths, conflicts } = await (await import('../../git/merge-refs.js')).mergeRefs(this.token, ours);
    this.refs += paths;
    this.conflicts.push(...conflicts);
  }

  private async takeFiles(round: Round): Promise<void> {
    const { token, ours, base, carrier, inodes, job } = round;
    const branches = ours.head.branches.map((own) => new BranchMerge(round, own));
    for (const branch of branches) branch.plan(this.options.isMounted(branch.own.name));
    const tags = changedTags(ours, base);
    const mayLackIgnored =
      this.mayLackBase || (ours.onDemand !== undefined && hasDiscardedMuch(this.theirs.head, base.head));
    const firstCopy = token.volume.head.nextVersion;
    // A version that only keeps an open file as it was comes along only as the parent of a save.
    const skipped = waitsOf(ours).flatMap(({ before, after }) =>
      after.version === before.version ? [] : after.version,
    );
    job.setProgress(() => `Merging: ${carrier.numbers.size} versions`);
    const origins = new Set(base.head.branches.map(({ tip }) => tip));
    for (const { number, source } of ours.versions.from(base.head.nextVersion)) {
      if (!skipped.includes(number)) await carrier.carry(ours, number, job);
      if (source !== undefined) origins.add(source);
      if (job.shouldYield) await job.yield();
    }
    const named = [...branches.map(({ tip }) => tip), ...tags.map(({ newer }) => newer)];
    for (const number of named.filter((each) => each !== undefined)) {
      const isTip =
        branches.some((branch) => branch.tip === number && branch.theirs) &&
        !tags.some(({ newer }) => newer === number);
      const isGone = this.mayLackBase && number < carrier.firstNew && carrier.numberOf(number) === undefined;
      if (isGone && !isTip)
        ours.warn(`another machine has pruned version ${number}, so the name that it had here is dropped`);
      else if (!isTip) await carrier.carry(ours, number, job);
      origins.add(number);
    }
    const replayed = this.replay?.conflicts.splice(0) ?? [];
    for (const branch of branches) await branch.adopt();
    await this.purge(round, [...origins], firstCopy);
    for (const branch of branches) this.conflicts.push(...(await branch.merge()));
    token.change((transaction) => {
      noteConflicts(transaction, replayed);
      this.conflicts.push(...replayed);
      mergeTags(transaction, tags, carrier);
      const own = this.nameOf(ours.head.branch);
      if (ours.head.branch !== base.head.branch && transaction.head.branch === base.head.branch)
        transaction.set({ branch: own });
      transaction.useBranch(transaction.head.branch);
      for (const { name } of this.deletedBranches(round))
        if (name !== transaction.branch) deleteBranch(transaction, name);
      mergeEarlierStates(
        transaction,
        ours,
        base,
        carrier,
        !this.hasPurged && inodes.contested.length === 0 && !mayLackIgnored,
      );
    });
  }

  /** The branches that we have deleted, and that they have not changed. */
  private deletedBranches({ token, ours, base, carrier }: Round) {
    return base.head.branches.flatMap(({ line, tip, ignored }) => {
      const theirs = token.volume.head.branches.find(
        (each) => each.line === (carrier.branchLines.get(line) ?? line),
      );
      const isSame = theirs?.tip === carrier.numberOf(tip) && sameList(theirs?.ignored?.tree, ignored?.tree);
      return theirs && isSame && !ours.head.branches.some((each) => each.line === line) ? theirs : [];
    });
  }

  /** Takes what they have purged out of our copied versions, and what we have purged out of all of theirs. */
  private async purge(
    { token, ours, job, takesBack }: Round,
    origins: VersionNumber[],
    firstCopy: VersionNumber,
  ): Promise<void> {
    const { theirs } = this;
    const { firstNew, numbers } = this.carrier;
    // In a cache, a purge that has touched our base has led to a replay, which leaves out what was purged.
    const [byThem, byUs] = [
      this.mayLackBase ? [] : purgesOnlyIn(theirs, ours),
      this.isFirstRound && !takesBack ? purgesOnlyIn(ours, theirs) : [],
    ];
    if (
      byUs.length === 0 &&
      (byThem.length === 0 || (!this.isFirstRound && token.volume.head.nextVersion === firstCopy))
    )
      return;
    job.setProgress(() => 'Looking for what was purged');
    const inOurs = await findPurged(
      ours,
      byThem,
      { from: Math.max(0, Math.min(...origins)), firstNew, origins },
      job,
    );
    const inTheirs = await findPurged(theirs, byUs, { from: 0, firstNew, origins }, job);
    const from = (versions: Ranges, paths: readonly Binary[]): Doomed =>
      paths.map((path) => ({ path, versions }));
    const ofOurPurge = [
      ...inTheirs.shared,
      ...from(overlap([[firstNew, FOREVER]], [0, theirs.head.nextVersion - 1]), inTheirs.later),
    ];
    const rewriter = purgingRewriter(token.volume, {
      doomed: [...ofOurPurge, ...from(rangesOfNumbers(numbers.values()), inOurs.later)],
    });
    await job.run(rewriter.steps());
    const removals = Math.max(ours.head.removals, token.volume.head.removals);
    token.signAgain({ numbers: { removals } });
    // A third machine must treat our purge as we have treated it here.
    const inherited = [...new Set(inTheirs.later.map((path) => hashOfPurged(ours, path)))].map((hash) => ({
      hash,
      versions: [[firstNew, FOREVER]] as Ranges,
    }));
    const noted = byUs.map(({ hash, versions }) => ({
      hash,
      versions: versions.flatMap(([first, last]) =>
        last === FOREVER ? [[first, last] as const] : overlap([[first, last]], [0, firstNew - 1]),
      ),
    }));
    token.change((transaction) => {
      rewriter.applyTo(transaction);
      transaction.notePurge([...noted, ...inherited]);
    });
    this.hasPurged = true;
  }

  /** A version that is lost here was not pruned, and stays. */
  private async notePruned(head: Head, job: Job): Promise<void> {
    const { versions: lost } = Losses.of(head).ranges;
    for (const { older, newer } of changedLeaves(this.volume.nodes, {
      older: this.theirs.head.layer2,
      newer: head.layer2,
    })) {
      if (older && older.key >= this.carrier.firstNew) break;
      if (older && !newer && !isInRanges(lost, older.key)) this.pruned.push(older.key);
      if (job.shouldYield) await job.yield();
    }
  }
}
