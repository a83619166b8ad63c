/** Keeps the list of merge bases, and finds the newest state that two branches have in common. */
import type { List } from '../flexlist/node.js';
import { leavesFrom } from '../flexlist/search.js';
import type { Branch } from '../format/head.js';
import { baseLeaf, baseOfLeaf, type MergeBase } from '../format/merge-base.js';
import type { DriveState } from '../format/undo-log.js';
import { leadsTo, type Version } from '../format/version.js';
import { unlessDamaged } from '../util/errors.js';
import type { ReadableVolume } from './interfaces.js';

type Source = Pick<ReadableVolume, 'head' | 'nodes' | 'editor' | 'versions'>;

/** The merge bases, newest first. */
export function basesOf({ head, nodes }: Pick<Source, 'head' | 'nodes'>): MergeBase[] {
  return Array.from(leavesFrom(nodes, head.bases, Infinity, true), baseOfLeaf);
}

/** As `basesOf`. Without its list, a merge starts from where the branches parted, so damage to that need stop nothing. */
export function readableBases(volume: Pick<Source, 'head' | 'nodes'>): MergeBase[] {
  return unlessDamaged(() => basesOf(volume)) ?? [];
}

/** The list with one more base. */
export function withBase(volume: Source, base: Omit<MergeBase, 'key'>): List {
  const newest = readableBases(volume).at(0);
  return volume.editor.put(newest && volume.head.bases, baseLeaf({ ...base, key: (newest?.key ?? 0) + 1 }));
}

/** The list with each base replaced by what `change` gives for it, or removed. */
export function changedBases(volume: Source, change: (base: MergeBase) => MergeBase | undefined): List {
  const { editor, head } = volume;
  return basesOf(volume).reduce((list, base) => {
    const changed = change(base);
    return changed === base
      ? list
      : changed
        ? editor.put(list, baseLeaf(changed))
        : editor.remove(list, base.key);
  }, head.bases);
}

/** The newest version that is left on the way to both tips, without counting merges. */
function commonAncestor({ versions }: Source, a: Version, b: Version): Version | undefined {
  const endsOf = (tip: Version) => [...tip.forks, { line: tip.line, last: tip.number }];
  const shared = endsOf(a).flatMap(({ line, last }) =>
    endsOf(b).flatMap((end) => (end.line === line ? Math.min(last, end.last) : [])),
  );
  for (const version of versions.from(Math.max(0, ...shared), true))
    if (leadsTo(version, a) && leadsTo(version, b)) return version;
  return undefined;
}

/** A branch as it was when its tip was `tip`, before the base `key` was noted. */
interface Moment {
  readonly line: number;
  readonly tip: Version;
  readonly key: number;
  /** The base by which this moment was reached, and the moment that had taken that. */
  readonly via?: { readonly base: MergeBase; readonly taker: Moment };
}

/**
 * What two sides have in common. If each has taken states of several branches, no one state may hold all that. The `others` must
 * then be merged into it, each from its own base.
 */
export interface CommonState extends DriveState {
  readonly others?: readonly { readonly state: DriveState; readonly base: CommonState | undefined }[];
}

/** Works out which states a branch has had or taken, directly or through others. */
class Lineage {
  readonly bases: MergeBase[];
  private readonly taken = new Map<number, { base: MergeBase; tip: Version }[]>();

  constructor(private readonly volume: Source) {
    this.bases = readableBases(volume).filter((base) => {
      const tip = volume.versions.find(base.state.version);
      if (tip) this.taken.set(base.into, [...(this.taken.get(base.into) ?? []), { base, tip }]);
      return tip;
    });
  }

  now({ line, tip }: Branch): Moment {
    return { line, tip: this.volume.versions.get(tip), key: Infinity };
  }

  momentOf({ from, state, key }: MergeBase): Moment {
    return { line: from, tip: this.volume.versions.get(state.version), key };
  }

  /** Some moments, and all those whose states they hold. */
  reach(...starts: Moment[]): Moment[] {
    const [moments, seen] = [[...starts], new Set<MergeBase>()];
    for (const taker of moments) {
      for (const { base, tip } of this.taken.get(taker.line) ?? []) {
        // A fork of an old version lacks what was merged after that.
        const isHeld = base.at > 0 ? base.at <= taker.tip.number : leadsTo(tip, taker.tip);
        if (base.key >= taker.key || !isHeld || seen.has(base)) continue;
        seen.add(base);
        moments.push({ line: base.from, tip, key: base.key, via: { base, taker } });
      }
    }
    return moments;
  }

  common(a: Moment[], b: Moment[]): CommonState | undefined {
    const [ours, theirs] = [this.reach(...a), this.reach(...b)];
    const holds = (moments: Moment[], { line, tip, key }: Moment) =>
      moments.some((each) => each.line === line && each.key >= key && leadsTo(tip, each.tip));
    const newest: Moment[] = [];
    const others: NonNullable<CommonState['others']>[number][] = [];
    let first: DriveState | undefined;
    let covered: Moment[] = [];
    for (const base of this.bases) {
      const [moment, { state }] = [this.momentOf(base), base];
      if (!holds(ours, moment) || !holds(theirs, moment) || holds(covered, moment)) continue;
      if (first) others.push({ state, base: this.common(newest, [moment]) });
      first ??= state;
      newest.push(moment);
      covered = this.reach(...newest);
    }
    const ancestor = commonAncestor(this.volume, a[0].tip, b[0].tip);
    return ancestor && newest.every(({ tip }) => tip.number < ancestor.number)
      ? { version: ancestor.number, ignored: undefined }
      : first && { ...first, ...(others.length > 0 && { others }) };
  }
}

/** The newest state that both branches have had or taken. Undefined if a prune has left none. */
export function commonState(volume: Source, a: Branch, b: Branch): CommonState | undefined {
  const lineage = new Lineage(volume);
  return lineage.common([lineage.now(a)], [lineage.now(b)]);
}

/**
 * The keys of the bases that later merges may need. For each branch, those lead to the newest state that it has of each other one,
 * and to what both had just before that was taken, for an undo and for the base of two such states. A deleted branch counts
 * for as long as two others have taken from it separately.
 */
export function neededBases(volume: Source): Set<number> {
  const lineage = new Lineage(volume);
  const { bases } = lineage;
  const { branches } = volume.head;
  const live = new Set(branches.map(({ line }) => line));
  const counts = (line: number): boolean => {
    const takers = new Set([line]);
    for (const each of takers)
      if (!live.has(each)) for (const { from, into } of bases) if (from === each) takers.add(into);
    return live.has(line) || [...takers].filter((each) => live.has(each)).length > 1;
  };
  const lines = new Set([...new Set(bases.map(({ from }) => from))].filter(counts));
  const needed = new Set<MergeBase>();
  const keepFor = (start: Moment): void => {
    const left = new Set(lines);
    for (const moment of lineage.reach(start).sort((a, b) => b.key - a.key))
      if (left.delete(moment.line)) for (let { via } = moment; via; { via } = via.taker) needed.add(via.base);
  };
  for (const branch of branches) keepFor(lineage.now(branch));
  for (const base of [...needed]) {
    const branch = branches.find(({ line }) => line === base.into);
    const first = bases.findLast(({ into, at }) => into === base.into && at === base.at) as MergeBase;
    if (branch) keepFor({ ...lineage.now(branch), key: first.key });
    keepFor(lineage.momentOf(base));
  }
  return new Set(Array.from(needed, ({ key }) => key));
}
