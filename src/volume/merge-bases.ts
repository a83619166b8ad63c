/** Keeps the list of merge bases, and finds the newest state that two branches have in common. */
import type { List } from '../flexlist/node.js';
import { leavesFrom } from '../flexlist/search.js';
import type { Branch } from '../format/head.js';
import { baseLeaf, baseOfLeaf, type MergeBase } from '../format/merge-base.js';
import type { DriveState } from '../format/undo-log.js';
import { leadsTo, type Version } from '../format/version.js';
import type { ReadableVolume } from './interfaces.js';

type Source = Pick<ReadableVolume, 'head' | 'nodes' | 'editor' | 'versions'>;

/** The merge bases, newest first. */
export function basesOf({ head, nodes }: Pick<Source, 'head' | 'nodes'>): MergeBase[] {
  return Array.from(leavesFrom(nodes, head.bases, Infinity, true), baseOfLeaf);
}

/** The list with one more base. Of the earlier ones between the same branches, it keeps one, for an undo of this merge to go back to. */
export function withBase(volume: Source, base: Omit<MergeBase, 'key'>): List {
  const { editor, head } = volume;
  const all = basesOf(volume);
  const outdated = all.filter(({ into, from }) => into === base.into && from === base.from).slice(1);
  const list = editor.put(head.bases, baseLeaf({ ...base, key: (all.at(0)?.key ?? 0) + 1 }));
  return outdated.reduce<List>((rest, { key }) => editor.remove(rest, key), list);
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

/** The newest state that both branches have had or taken, directly or through others. Undefined if a prune has left none. */
export function commonState(volume: Source, a: Branch, b: Branch): DriveState | undefined {
  const { versions } = volume;
  const all = basesOf(volume);
  const stateOf = new Map(all.map((base) => [base, versions.get(base.state.version)]));
  const has = ({ line, tip }: Branch, wanted: MergeBase): boolean => {
    const [moments, seen] = [[{ line, tip: versions.get(tip), key: Infinity }], new Set<MergeBase>()];
    for (const moment of moments) {
      if (moment.line === wanted.from && leadsTo(stateOf.get(wanted) as Version, moment.tip)) return true;
      for (const base of all) {
        if (base.into !== moment.line || base.key >= moment.key || base.key < wanted.key || seen.has(base))
          continue;
        if (base === wanted) return true;
        seen.add(base);
        moments.push({ line: base.from, tip: stateOf.get(base) as Version, key: base.key });
      }
    }
    return false;
  };
  const taken = all.find((base) => has(a, base) && has(b, base))?.state;
  const ancestor = commonAncestor(volume, versions.get(a.tip), versions.get(b.tip));
  return ancestor && ancestor.number > (taken?.version ?? -1)
    ? { version: ancestor.number, ignored: undefined }
    : taken;
}
