/** Moves a store and its mounts to another machine's head, or to a merge with it. The move itself is one step, with no request in between. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Conflict } from '../../editing/merge-terms.js';
import type { Head } from '../../format/head.js';
import { isDirectory, type Place } from '../../format/inode.js';
import { isInRanges } from '../../format/losses.js';
import { joinWriters, writersOf } from '../../format/writers.js';
import type { FileSystem } from '../../fs/filesystem.js';
import { type Outgoing, outgoingOf } from '../../remote/outgoing.js';
import { divergedError } from '../../remote/push.js';
import type { RemoteHead } from '../../remote/remote-head.js';
import { pinsOf } from '../../upkeep/retention/plan.js';
import { prune } from '../../upkeep/retention/prune.js';
import { DamageError, unlessDamaged } from '../../util/errors.js';
import { type Job, UninterruptedJob } from '../../util/job.js';
import { changedPaths } from '../../volume/changed-inodes.js';
import { newWriterId } from '../../volume/inode-numbers.js';
import { ownerKeyOf } from '../../volume/signing.js';
import type { Volume } from '../../volume/volume.js';
import { waitsOf } from '../../volume/waits.js';
import type { WriteContext } from '../context.js';
import type { Base } from './base.js';
import { Join } from './join.js';
import { sharesSame, withLocalFiles } from './local-files.js';
import { BusyError, disturbedPaths, keepOpenFiles } from './open-files.js';
import { decodeName } from '../../encoding/text.js';
import type { InodeNumber } from '../../format/kinds.js';
import { Drive } from '../../volume/drive.js';
import { noteRenumbered } from '../../volume/renumbered.js';
import { changedRepositories, refuseRunningGit } from './running-git.js';

/** After this many rounds, a merge stops yielding, so that it can end although saves keep coming. */
const YIELDING_ROUNDS = 3;
const MAX_ROUNDS = 50;

/** How long the kernel gets to let go of a folder. */
const FORGET = { tries: 20, ms: 25 };

export interface Switch {
  readonly url: string;
  readonly theirs: RemoteHead;
  /** A draft at their head. */
  readonly draft: Volume;
  readonly base: Base;
  readonly merges: boolean;
  readonly takesBack: boolean;
  readonly counts: boolean;
  /** A head of ours that has nothing which they lack. */
  readonly settled: Head | undefined;
}

export interface Switched {
  /** The new head, if it is not theirs and yet has nothing to push. */
  readonly settled?: Head;
  /** What to push, if the new head is private. Once that has been pushed, `head` has nothing to push either. */
  readonly outgoing?: Outgoing & { readonly settles: Head };
  readonly merged?: { readonly paths: number; readonly conflicts: readonly Conflict[] };
  /** Work that is left for after the remote's head has been noted. */
  finish?(): Promise<void>;
}

/** A mount's drive without the files that stay on this machine. */
function sharedDriveOf({ tree: { volume } }: FileSystem): Drive {
  return new Drive(volume.drive.versioned, volume.sharedState.ignored);
}

class Switcher {
  private readonly join: Join;
  private readonly first: Head;
  /** The rows of the history index for our versions from `indexed` on, which are about to get other numbers. */
  private readonly indexRows: number[] = [];
  private indexed: number;
  /** For each mount, the `.git` folders that are about to change. */
  private readonly repositories = new Map<FileSystem, InodeNumber[]>();
  private isSwitched = false;

  constructor(
    private readonly context: WriteContext,
    private readonly how: Switch,
  ) {
    const { volume, token } = context;
    const { draft, base, takesBack } = how;
    const isMounted = (branch: string) =>
      this.mounts.some((fs) => fs.tree.volume.branch === branch && this.isInUse(fs));
    this.first = draft.head;
    this.indexed = base.head.nextVersion;
    this.join = new Join(volume, token.on(draft), base, { takesBack, isMounted });
    if (this.join.inodes.contested.length > 0) volume.inodes.writeAs(newWriterId(volume.head, draft.head));
  }

  private get mounts(): FileSystem[] {
    return this.context.drives.all.filter((fs) => !fs.isReadOnly && fs.hasBranch);
  }

  /** True if a mount's branch must stay although they have deleted it. A fork with no open file is unmounted instead. */
  private isInUse(fs: FileSystem): boolean {
    return fs.kernel.isAttached && (fs === this.context.fs || fs.files.nodes.length > 0);
  }

  async run(): Promise<Switched> {
    const { context, how, join } = this;
    const { volume, drives } = context;
    // Making way may have signed the settled head again, with the same content.
    const isSettled = ({ layer2 }: Head) =>
      how.settled !== undefined &&
      layer2.hash === how.settled.layer2.hash &&
      sharesSame(volume.head, how.settled) &&
      volume.head.settings === how.settled.settings;
    for (let round = 0, taken: Head | undefined; round < MAX_ROUNDS; round++) {
      const job = round < YIELDING_ROUNDS ? context.job : new UninterruptedJob();
      drives.commitChanges();
      const { head } = volume;
      const lacksBranch = () =>
        this.mounts.some((fs) => this.isInUse(fs) && !this.resultFor(fs, how.draft.head));
      if (lacksBranch() || (head !== taken && (taken || !isSettled(head)))) {
        if (!how.merges && !isSettled(head)) throw divergedError(volume.store, how.url);
        await join.take((taken = head), job);
      }
      await this.readIndex(job);
      await this.findRepositories(job);
      await this.releaseContested();
      drives.commitChanges();
      if (volume.head !== head || lacksBranch() || this.saveDisplaced()) continue;
      return this.commit();
    }
    throw new BusyError(
      'programs keep saving, so the merge with the other machine could not end; it is tried again',
    );
  }

  /** What a mount will show. Undefined if the result lacks its branch. */
  private resultFor(fs: FileSystem, head: Head): Volume | undefined {
    const name = this.isSwitched ? fs.tree.volume.branch : this.join.nameOf(fs.tree.volume.branch);
    const result = this.context.volume.draftAt(head);
    if (!head.branches.some((each) => each.name === name)) return undefined;
    result.useBranch(name);
    return result;
  }

  private async readIndex(job: Job): Promise<void> {
    const { versions, index, head } = this.context.volume;
    // A cache that only follows may be unable to read its old list of versions.
    if (this.indexed >= head.nextVersion) return;
    for (const version of versions.from(this.indexed)) {
      for (const row of index.rowsOf(versions, version)) this.indexRows.push(row);
      if (job.shouldYield) await job.yield();
    }
    this.indexed = head.nextVersion;
  }

  /** A cache may be unable to read its old tree, and then goes on without knowing. */
  private async findRepositories(job: Job): Promise<void> {
    for (const fs of this.mounts.filter(({ kernel }) => kernel.isAttached)) {
      const result = this.resultFor(fs, this.how.draft.head);
      const found =
        result &&
        changedRepositories(sharedDriveOf(fs), result.drive, job).catch((error: unknown) => {
          if (!(error instanceof DamageError)) throw error;
        });
      this.repositories.set(fs, (await found) ?? []);
    }
  }

  /** An inode can get another number only while no program uses it. The kernel is asked to let go of the folders that it merely caches. */
  private async releaseContested(): Promise<void> {
    const { contested, numbers } = this.join.inodes;
    for (const fs of contested.length > 0 ? this.mounts : []) {
      const { drive } = fs.tree.volume;
      const folders = [...(fs.kernel.isAttached ? numbers.keys() : [])]
        .flatMap((number) => (fs.kernel.knows(number) && drive.find(number)) || [])
        .filter(isDirectory);
      const used = () =>
        fs.files.nodes.find((node) => isInRanges(contested, node)) ??
        folders.find(({ number }) => fs.kernel.knows(number))?.number;
      if (folders.length > 0)
        await fs.kernel.invalidate(
          [],
          folders.map(({ places }) => places[0]),
        );
      for (let tries = 0; used() && tries < FORGET.tries; tries++) await sleep(FORGET.ms);
      const number = used();
      if (number)
        throw new BusyError(
          `this store and another are copies of one file, and their first merge has to wait until no program uses ${decodeName(fs.tree.pathOf(fs.tree.get(number)) ?? 'a deleted file')}`,
        );
    }
  }

  /** Saves the new files that are still being written, if the result takes their name or their folder. True if there were any. */
  private saveDisplaced(): boolean {
    return (
      this.mounts.filter((fs) => {
        const drive = fs.saves.count > 0 ? this.resultFor(fs, this.how.draft.head)?.drive : undefined;
        // A folder that stays on this machine is in neither drive, and is kept.
        const isGone = (folder: InodeNumber) =>
          !drive?.find(folder) && sharedDriveOf(fs).find(folder) !== undefined;
        const isDisplaced = (place: Place) => isGone(place.parent) || drive?.at(place) !== undefined;
        return drive && fs.saves.autosave((_, { withheld, places }) => withheld && places.some(isDisplaced));
      }).length > 0
    );
  }

  /** Nothing in here waits for more than the next microtask, so no request comes between the checks and the move. */
  private async commit(): Promise<Switched> {
    const { context, how, join, first } = this;
    const { volume, token, drives } = context;
    const { draft, theirs } = how;
    const [job, old, draftToken] = [new UninterruptedJob(), volume.head, token.on(draft)];
    let isNews = draft.head !== first;
    const mounts = this.mounts.filter(
      (fs) => (fs.kernel.isAttached || fs.files.nodes.length > 0) && this.resultFor(fs, draft.head),
    );
    const useBranchOf = (fs: FileSystem) => draft.useBranch(join.nameOf(fs.tree.volume.branch));
    for (const fs of mounts) {
      useBranchOf(fs);
      draftToken.change((transaction) => transaction.showIgnored());
      refuseRunningGit(drives, fs, this.repositories.get(fs) ?? []);
    }
    const merged = await withLocalFiles(token, draft.head, join, job);
    isNews ||= !sharesSame(merged, draft.head);
    draftToken.change((transaction) => transaction.replaceHead({ ...merged, local: undefined }));
    const [time = Date.now()] = unlessDamaged(() => waitsOf(volume).map((wait) => wait.time)) ?? [];
    for (const fs of mounts) {
      useBranchOf(fs);
      const paths = disturbedPaths(fs, sharedDriveOf(fs), draft.drive);
      if (paths.length > 0) await keepOpenFiles(draftToken, sharedDriveOf(fs), paths, { time, job });
    }
    const last = draft.head.waits ? await withLocalFiles(token, draft.head, join, job) : merged;
    const isTheirs =
      last === first &&
      theirs.head.sequence > old.sequence &&
      (theirs.head.renumberings ?? 0) >= (old.renumberings ?? 0) &&
      theirs.head.removals >= old.removals &&
      !this.how.settled?.waits &&
      old.nextVersion <= first.nextVersion &&
      this.indexRows.length === 0;
    const names = new Map(
      drives.all
        .filter((fs) => fs.hasBranch)
        .map((fs) => [fs.tree.volume, join.nameOf(fs.tree.volume.branch)]),
    );
    const outcome = await drives.behindKernel((): Pick<Switched, 'settled' | 'outgoing'> => {
      if (isTheirs) return (token.follow(theirs.signed), {});
      const { removals } = how.base.head;
      if (join.hasPurged || old.removals !== removals || first.removals !== removals)
        volume.index.dropFrom(0);
      else volume.index.dropRowsFrom(how.base.head.nextVersion, this.indexRows);
      this.store(merged);
      const outgoing = isNews && last !== merged && outgoingOf(volume, ownerKeyOf(volume)?.export());
      if (last !== merged) this.store(last);
      volume.store.transact(0, () => volume.store.lineage.add(theirs.head));
      for (const [own, name] of names)
        if (last.branches.some((each) => each.name === name)) own.useBranch(name);
      for (const fs of drives.all) fs.files.renumberVersions(join.carrier.numbers);
      return outgoing
        ? { outgoing: { ...outgoing, settles: volume.head } }
        : isNews
          ? {}
          : { settled: volume.head };
    });
    this.isSwitched = true;
    if (!isTheirs) await drives.forgetVersions();
    return {
      ...outcome,
      merged: isNews
        ? { paths: join.refs || (await this.countPaths(merged).catch(() => 0)), conflicts: join.conflicts }
        : undefined,
      finish: () => this.finish(),
    };
  }

  /** Signs a draft's head as the store's next, which follows both the present one and theirs. */
  private store(head: Head): void {
    const { volume, token } = this.context;
    const both = [volume.head, this.first];
    const highest = (count: (each: Head) => number) => Math.max(count(head), ...both.map(count));
    const writers = joinWriters(...both.flatMap(writersOf));
    volume.inodes.skipThoseOf(this.first);
    const numbers = {
      sequence: highest(({ sequence }) => sequence) + 1,
      removals: highest(({ removals }) => removals),
      renumberings: highest(({ renumberings = 0 }) => renumberings) + 1,
    };
    token.change((transaction) => transaction.replaceHead({ ...head, writers }), { numbers });
  }

  /** Only a command shows the count, so a mount's own merges skip the work. */
  private async countPaths(merged: Head): Promise<number> {
    const { fs, job } = this.context;
    if (!this.how.counts) return 0;
    const [older, newer] = [this.first, { ...merged, local: undefined }].map(
      (head) => this.resultFor(fs, head)?.drive,
    );
    const paths = new Set<string>();
    for (const { path, inode, isOneSided } of newer ? changedPaths({ older, newer }) : []) {
      if (isOneSided || !isDirectory(inode)) paths.add(path);
      if (job.shouldYield) await job.yield();
    }
    return paths.size;
  }

  /** Our prunes were of a list that is gone, so they are made again. */
  private async finish(): Promise<void> {
    const { volume, token, drives, job } = this.context;
    const { pruned, carrier } = this.join;
    await noteRenumbered(volume, carrier.numbers);
    const pinned = () => new Set(pinsOf(volume, drives.openVersions).keys());
    if (pruned.length === 0) return;
    await volume.whileDeleting(() => prune(token, job, pruned, pinned));
    drives.dropCaches();
  }
}

export function switchTo(context: WriteContext, how: Switch): Promise<Switched> {
  return new Switcher(context, how).run();
}
