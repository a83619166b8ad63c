import type { Link } from '../flexlist/node.js';
import type { VersionNumber } from '../format/kinds.js';
import { leadsTo, versionLeaf, type Version } from '../format/version.js';
import { changedRanges } from '../volume/changed-ranges.js';
import type { Transaction } from '../volume/transaction.js';
import { Versions } from '../volume/versions.js';
import type { Volume } from '../volume/volume.js';

/** The new part of the list is stored after this many versions, so that it can leave memory. */
const BATCH = 64;

/** A version as it was, and as it is to be. */
export interface Rewritten {
  readonly old: Version;
  readonly fresh: Version;
}

/**
 * Gives a version's replacement: itself, a copy with another tree, or undefined if it is going to be removed. `baseOf` finds the
 * version that it was made from.
 */
export type Replace = (version: Version, baseOf: () => Rewritten | undefined) => Version | undefined;

/**
 * Rewrites history, given a function from each version to its replacement. Prune, purge, repair and defragment all use it.
 *
 * It keeps the versions consistent. One whose parent or base is going, or is lost, is moved onto its nearest ancestor that stays.
 * Its changed ranges are computed again if its tree or its base's has changed; otherwise some blocks would drop out of every
 * audit. The versions that are going stay in the list, for `Transaction.removeVersions`.
 *
 * It builds the new list beside the volume's, so saves can go on between its steps. Nothing else may rewrite history meanwhile.
 */
export class Rewriter {
  /** The first version that has not been looked at. */
  next: VersionNumber;
  /** How many versions have been replaced and not applied yet. */
  unapplied = 0;
  /** How many versions have got another tree. */
  changedTrees = 0;
  private layer2: Link;
  /** The new list lacks the versions from this one on, which were saved after it was begun. */
  private end: VersionNumber;
  private last: Rewritten | undefined;
  /** For each version that is going, its nearest ancestor that stays. */
  private readonly going = new Map<VersionNumber, VersionNumber | undefined>();

  /** `from` is the first version to look at. `source` takes the place of the volume's list, for a repair that has lost part of that. */
  constructor(
    private readonly volume: Volume,
    private readonly replace: Replace,
    private readonly options: { readonly from: VersionNumber; readonly source?: Link },
  ) {
    this.layer2 = options.source ?? volume.head.layer2;
    this.end = volume.head.nextVersion;
    this.next = Math.min(options.from, this.end);
  }

  /** The versions as they are to be. */
  get versions(): Versions {
    return this.listAt(this.layer2);
  }

  /** Rewrites the versions that the volume has now and that are not done yet. It yields after each. */
  *steps(): Generator<undefined> {
    const source = this.listAt(this.options.source ?? this.volume.head.layer2);
    for (const old of source.from(this.next)) {
      const fresh = this.rewritten(old, source) ?? old;
      if (fresh.tree !== old.tree) this.changedTrees++;
      if (fresh !== old || old.number >= this.end) this.put(fresh);
      if (fresh !== old && ++this.unapplied % BATCH === 0) {
        this.volume.store.space.claimToDelete(this.volume.store.pendingBytes);
        this.volume.spill(this.layer2);
      }
      // Otherwise the leaf of each version would keep the nodes in memory that the next has replaced.
      const { last } = this;
      if (last && last.fresh.tree !== fresh.tree && last.fresh.tree.record !== 0)
        last.fresh.tree.node = undefined;
      [this.last, this.next] = [{ old, fresh }, old.number + 1];
      yield;
    }
  }

  /** Puts the work so far into a transaction. A rewrite that changes no tree can be applied part by part, and any other only when it is complete. */
  applyTo(transaction: Transaction): void {
    if (this.unapplied === 0 && !this.options.source) return;
    for (const version of this.options.source ? [] : transaction.versions.from(this.end)) this.put(version);
    transaction.replaceVersions(this.layer2);
    this.unapplied = 0;
  }

  private listAt(root: Link): Versions {
    return new Versions(this.volume.nodes, this.volume.names, root);
  }

  private put(version: Version): void {
    const { editor, nodes } = this.volume;
    this.layer2 = editor.put(this.layer2, versionLeaf(version, nodes.cipher));
    this.end = Math.max(this.end, version.number + 1);
  }

  private rewritten(old: Version, source: Versions): Version | undefined {
    const { last, going } = this;
    const isGone = (number: VersionNumber | undefined) =>
      number !== undefined && (going.has(number) || (number !== last?.old.number && !source.has(number)));
    const pairOf = (number: VersionNumber | undefined): Rewritten | undefined => {
      if (number === undefined) return undefined;
      return last?.old.number === number
        ? last
        : { old: source.get(number), fresh: this.versions.get(number) };
    };
    const parent = isGone(old.parent) ? this.ancestorOf(old, source) : old.parent;
    const base = isGone(old.base) ? parent : old.base;
    const replaced = this.replace(old, () => pairOf(base));
    if (!replaced) return void going.set(old.number, parent);

    const hasNewBase = () => {
      const pair = this.changedTrees > 0 ? pairOf(base) : undefined;
      return base !== old.base || pair?.fresh.tree.hash !== pair?.old.tree.hash;
    };
    const moved =
      parent === old.parent ? replaced : { ...replaced, parent, isReparented: old.machine !== undefined };
    if (replaced.tree === old.tree && !hasNewBase()) return moved;
    const changes = changedRanges(this.volume.editor, {
      older: pairOf(base)?.fresh.tree,
      newer: replaced.tree,
    });
    return { ...moved, base, changes };
  }

  /** The nearest ancestor that stays, for a version whose parent does not. A lost parent cannot say which its own was. */
  private ancestorOf(version: Version, source: Versions): VersionNumber | undefined {
    const { going } = this;
    const parent = version.parent as VersionNumber;
    if (going.has(parent)) return going.get(parent);
    for (const each of source.from(parent, true))
      if (leadsTo(each, version)) return going.has(each.number) ? going.get(each.number) : each.number;
    return undefined;
  }
}
