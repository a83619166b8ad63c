/** Makes a head whose own lists can be read in full again. Lost versions leave it as pruned ones would. */
import { NAME_LISTS } from '../../audit/head-walk.js';
import type { Binary } from '../../encoding/bytes.js';
import { Leaf, type List } from '../../flexlist/node.js';
import { type Branch, decryptHead, type Head } from '../../format/head.js';
import type { VersionNumber } from '../../format/kinds.js';
import { joinRanges, Losses, overlap, type Ranges, rangesOfNumbers, without } from '../../format/losses.js';
import { entriesOf, type Entry } from '../../format/names.js';
import { finish } from '../../util/job.js';
import type { NameLists } from '../../volume/name-lists.js';
import type { Names } from '../../volume/transaction.js';
import { Versions } from '../../volume/versions.js';
import type { Volume } from '../../volume/volume.js';
import { Rewriter } from '../rewriter.js';
import { findInHeads, findInRecords } from './find-versions.js';
import { gapsAmong, type KeyRange, leavesAmong, survivors, withLeaves } from './survivors.js';

export interface HistoryPlan {
  /** Earlier heads of the volume that the owner has signed, newest first. */
  readonly earlierHeads: () => Iterable<Head>;
  /** Also take the versions that no signature covers. */
  readonly trustsUnsigned: boolean;
}

/** A name of the head that is gone. Without `name`, a part of the list could not be read. */
export interface LostName {
  readonly list: 'branches' | 'tags' | 'refs';
  readonly name?: Binary;
}

export interface MendedHistory {
  /** The changes to the head, if there are any. */
  readonly changes?: { readonly rewriter: Rewriter; readonly names: Partial<Names> };
  /** The numbers of all the versions that are missing now. */
  readonly missing: Ranges;
  readonly recovered: number;
  readonly mayBePruned: boolean;
  /** The versions that can be read, but that no signature covers. */
  readonly unsigned: readonly VersionNumber[];
  readonly lostNames: readonly LostName[];
}

/** The newest surviving version of each line. */
type Lines = Map<number, VersionNumber>;

function linesOf(versions: Versions): Lines {
  const lines: Lines = new Map();
  for (const { line, number } of versions.from(0)) lines.set(line, number);
  return lines;
}

/** Layer 2 as it is after the mending. `found` are the versions that have come back. */
interface History {
  readonly versions: Versions;
  readonly lines: Lines;
  readonly found: ReadonlyMap<VersionNumber, Leaf>;
  /** The newest earlier head that had lost no version. Its names come back with the versions, since an earlier repair has dropped them. */
  readonly whole: Head | undefined;
}

/** Each branch at its newest version that is left. One with none is dropped, unless it is the one in use. */
function branchesLeft(
  { head, kind, encryption }: Volume,
  { versions, lines, found, whole }: History,
): Branch[] {
  const isDropped = ({ name, line, tip }: Branch) =>
    versions.has(tip) && !head.branches.some((branch) => branch.name === name || branch.line === line);
  const dropped = whole ? decryptHead(whole, encryption.head).branches.filter(isDropped) : [];
  return [...head.branches, ...dropped].flatMap((branch) => {
    const last = lines.get(branch.line);
    const hasNewer = last !== undefined && last > branch.tip && found.has(last) && !kind.isFedByPushes;
    if (versions.has(branch.tip) && !hasNewer) return branch;
    const tip = last ?? (branch.name === head.branch ? versions.newest.number : undefined);
    return tip === undefined ? [] : { ...branch, tip };
  });
}

/** A list of the head without the names of lost versions. Where it cannot be read, earlier heads fill in. */
function namesLeft(
  volume: Volume,
  name: 'tags' | 'commits' | 'refs',
  { versions, whole }: History,
  plan: HistoryPlan,
) {
  const { head, nodes } = volume;
  const lists: NameLists = name === 'commits' ? volume.commitIds : volume.names;
  const entriesIn = (parts: Iterable<Leaf | KeyRange>) =>
    [...leavesAmong(parts)].flatMap((leaf) => entriesOf(leaf, nodes.cipher));
  const own = [...survivors(volume, head[name])];
  const gaps = gapsAmong(own);
  const entries = new Map(entriesIn(own).map((entry) => [entry.name, entry]));
  const { size } = entries;
  const add = (more: readonly Entry[]) =>
    more.forEach((entry) => entries.has(entry.name) || entries.set(entry.name, entry));
  for (const earlier of gaps.length > 0 ? plan.earlierHeads() : []) {
    const parts = [
      ...survivors(volume, earlier[name], { isWanted: (keys) => overlap(gaps, keys).length > 0 }),
    ];
    add(entriesIn(parts));
    if (gapsAmong(parts).length === 0) break;
  }
  add(entriesIn(survivors(volume, whole?.[name])).filter(({ target }) => versions.has(target)));
  const kept = [...entries.values()].filter(({ target }) => versions.has(target));
  const gone = [...entries.values()].filter(({ target }) => !versions.has(target));
  const lost = [...gone.map((entry) => entry.name), ...(gaps.length > 0 ? [undefined] : [])];
  const isSame = lost.length === 0 && kept.length === size;
  return {
    list: isSame ? head[name] : kept.reduce<List>((list, entry) => lists.put(list, entry), undefined),
    lost: name === 'commits' ? [] : lost.map((each): LostName => ({ list: name, name: each })),
  };
}

export function mendHistory(volume: Volume, plan: HistoryPlan): MendedHistory {
  const { head } = volume;
  const parts = () => survivors(volume, head.layer2, { lastKey: head.nextVersion - 1 });
  const gaps = gapsAmong(parts());
  const listed = joinRanges([...gaps, ...Losses.of(head).ranges.versions]);
  // The head's list of lost versions may cover some that are there.
  const present = leavesAmong(
    survivors(volume, head.layer2, { isWanted: (keys) => overlap(listed, keys).length > 0 }),
  );
  const wanted = without(listed, rangesOfNumbers(Array.from(present, ({ key }) => key)));
  const signed = findInHeads(volume, wanted, wanted.length > 0 ? plan.earlierHeads() : []);
  const unsigned = findInRecords(volume, signed.missing);
  const found = new Map([...signed.leaves, ...(plan.trustsUnsigned ? unsigned.leaves : [])]);
  const outcome = {
    missing: (plan.trustsUnsigned ? unsigned : signed).missing,
    recovered: found.size,
    mayBePruned: signed.mayBePruned,
    unsigned: [...unsigned.leaves.keys()].sort((a, b) => a - b),
  };

  const left = gaps.length > 0 ? withLeaves(volume, undefined, leavesAmong(parts())) : head.layer2;
  const all = withLeaves(volume, left, found.values());
  if (!all) return { ...outcome, lostNames: [] };
  const isIntact = all === head.layer2;
  const rewriter = new Rewriter(volume, (version) => version, { from: 0, source: all });
  if (!isIntact) finish(rewriter.steps());
  const { versions } = rewriter;
  const lines: Lines = isIntact ? new Map<number, VersionNumber>() : linesOf(versions);
  const isBack = found.size > 0 && Losses.of(head).ranges.versions.length > 0;
  const whole = [...(isBack ? plan.earlierHeads() : [])].find(
    (each) => Losses.of(each).ranges.versions.length === 0,
  );
  const history = { versions, lines, found, whole };
  const branches = branchesLeft(volume, history);
  const [tags, commits, refs] = NAME_LISTS.map((name) => namesLeft(volume, name, history, plan));
  const lostBranches = head.branches.filter(({ name }) => !branches.some((branch) => branch.name === name));
  const lists = { tags: tags.list, commits: commits.list, refs: refs.list };
  const isSame = isIntact && NAME_LISTS.every((name) => head[name] === lists[name]);
  return {
    ...outcome,
    changes: isSame ? undefined : { rewriter, names: { ...lists, branches } },
    lostNames: [
      ...lostBranches.map(({ name }): LostName => ({ list: 'branches', name })),
      ...tags.lost,
      ...refs.lost,
    ],
  };
}
