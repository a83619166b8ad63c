/** Merges the parts of two heads that are not files: tags, settings, the undo log and the merge bases of forks. */
import type { Binary } from '../../encoding/bytes.js';
import { sameList, type List } from '../../flexlist/node.js';
import { hasSameKeyring, keyringOf } from '../../format/head.js';
import { fewRanges, joinRanges } from '../../format/losses.js';
import type { MergeBase } from '../../format/merge-base.js';
import { NAME_MAX } from '../../format/names.js';
import type { DriveState } from '../../format/undo-log.js';
import { unlessDamaged } from '../../util/errors.js';
import { plainName } from '../../volume/conflict-names.js';
import type { ReadableVolume } from '../../volume/interfaces.js';
import { readableBases } from '../../volume/merge-bases.js';
import { THIS_MACHINE } from '../../volume/origin.js';
import { type Settings, type SettingsChange, settingsOf } from '../../volume/settings.js';
import type { Transaction } from '../../volume/transaction.js';
import { undoEntries } from '../../volume/undo-log.js';
import type { Volume } from '../../volume/volume.js';
import type { Base } from './base.js';
import type { Carrier } from './carrier.js';

/** `name` if no tag or branch has it, and else that with this machine's name added. */
export function freeLabel({ head, names }: ReadableVolume, name: Binary): Binary {
  const isTaken = (label: Binary) =>
    names.find(head.tags, label) ?? head.branches.some((each) => each.name === label);
  let label = name;
  for (let number = 1; isTaken(label); number++) {
    const end = `-${plainName(THIS_MACHINE)}${number > 1 ? `-${number}` : ''}`;
    label = name.slice(0, NAME_MAX - end.length) + end;
  }
  return label;
}

/** A tag that we have set, moved or deleted. */
export interface TagChange {
  readonly name: Binary;
  readonly older?: number;
  readonly newer?: number;
}

export function changedTags({ head, names }: Volume, base: Base): TagChange[] {
  if (sameList(head.tags, base.head.tags)) return [];
  const targetsIn = (list: List) =>
    new Map(Array.from(names.entries(list), ({ name, target }) => [name, target]));
  const before = (base.hasLists && unlessDamaged(() => targetsIn(base.head.tags))) || targetsIn(undefined);
  const after = targetsIn(head.tags);
  return [...new Set([...before.keys(), ...after.keys()])]
    .map((name) => ({ name, older: before.get(name), newer: after.get(name) }))
    .filter(({ older, newer }) => older !== newer);
}

/** If both sides have set a tag, each to its own version, ours gets another name. The versions must have been carried. */
export function mergeTags(transaction: Transaction, changes: readonly TagChange[], carrier: Carrier): void {
  const { names } = transaction;
  for (const { name, older, newer } of changes) {
    const [theirs, target] = [names.find(transaction.head.tags, name)?.target, carrier.numberOf(newer)];
    if (theirs === target) continue;
    if (theirs === carrier.numberOf(older))
      transaction.set({ tags: names.remove(transaction.head.tags, name) });
    if (target !== undefined)
      transaction.set({
        tags: names.put(transaction.head.tags, { name: freeLabel(transaction, name), target, type: 0 }),
      });
  }
}

/** Each setting that we have changed wins, and so does a new passphrase unless they have one too. */
export function mergeSettings(
  transaction: Transaction,
  ours: Volume,
  base: Base,
  carrier: Carrier,
  takesKeyring: boolean,
): void {
  const [before, own, theirs] = [base, ours, transaction].map(settingsOf);
  const { lastRun, lost } = own;
  const joined = (table: 'records' | 'blocks') =>
    fewRanges(joinRanges([theirs.lost?.[table] ?? [], lost?.[table] ?? []].flat()));
  const special: SettingsChange = {
    purged: theirs.purged ?? null,
    conflicts: [...new Set([...(theirs.conflicts ?? []), ...(own.conflicts ?? [])])],
    joinedRefs: [...new Set([...(theirs.joinedRefs ?? []), ...(own.joinedRefs ?? [])])],
    // Our lost versions come back from them.
    lost: lost
      ? { ...theirs.lost, records: joined('records'), blocks: joined('blocks') }
      : (theirs.lost ?? null),
    lastRun: lastRun
      ? {
          ...lastRun,
          end: (carrier.numberOf(lastRun.end - 1) ?? lastRun.end - 1) + 1,
          line: carrier.branchLines.get(lastRun.line ?? 0),
        }
      : null,
  };
  for (const name of Object.keys({ ...before, ...own }) as (keyof Settings)[]) {
    const value = name in special ? special[name] : own[name];
    const differs = (a: unknown, b: unknown) => JSON.stringify(a ?? null) !== JSON.stringify(b ?? null);
    if (differs(own[name], before[name]) && differs(value, theirs[name]))
      transaction.changeSettings({ [name]: value ?? null });
  }
  if (takesKeyring && !hasSameKeyring(ours.head, base.head) && hasSameKeyring(transaction.head, base.head))
    transaction.set(keyringOf(ours.head));
}

/** Adds our new entries of the undo log, and our new merge bases. Without `keepsIgnored`, their ignored trees cannot be used. */
export function mergeEarlierStates(
  transaction: Transaction,
  ours: Volume,
  base: Base,
  carrier: Carrier,
  keepsIgnored: boolean,
): void {
  const { nextVersion, nextLine } = base.head;
  const stateOf = ({ version, ignored }: DriveState): DriveState | undefined => {
    const number = carrier.numberOf(version);
    return number === undefined
      ? undefined
      : { version: number, ignored: keepsIgnored ? ignored : undefined };
  };
  for (const entry of (keepsIgnored && unlessDamaged(() => [...undoEntries(ours)].reverse())) || []) {
    const [before, after] = [entry.before, entry.after].map(stateOf);
    if (before && after && entry.after.version >= nextVersion)
      transaction.addUndoEntry({ ...entry, before, after });
  }
  const lineOf = (line: number) =>
    carrier.branchLines.get(line) ?? (line < nextLine ? line : carrier.lines.get(line)?.line);
  const isNew = ({ into, at, state }: MergeBase) =>
    into >= nextLine || Math.max(at, state.version) >= nextVersion;
  for (const old of readableBases(ours).filter(isNew).reverse()) {
    const [state, into, at] = [
      stateOf(old.state),
      lineOf(old.into),
      old.at === 0 ? 0 : carrier.numberOf(old.at),
    ];
    const from =
      state &&
      (old.state.version >= nextVersion ? transaction.versions.get(state.version).line : lineOf(old.from));
    if (!state || into === undefined || from === undefined || at === undefined) continue;
    // What we took on a side line reaches the branch with the merge that is its tip now.
    const tip = transaction.head.branches.find(({ line }) => line === into)?.tip;
    const isOnSide = at > 0 && transaction.versions.get(at).sideOf !== undefined;
    transaction.addBase({ from, state, at: isOnSide && tip ? tip : at }, into);
  }
}
