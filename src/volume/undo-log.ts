/** Reads the undo log, adds to it, and drops what has expired. */
import { sameList } from '../flexlist/node.js';
import { leavesFrom } from '../flexlist/search.js';
import { type UndoEntry, undoEntryOf, undoLeaf, type UndoLog } from '../format/undo-log.js';
import type { ReadableVolume } from './interfaces.js';

/** The log keeps this many runs, and as many commands, for at most this long. */
export const KEPT = { count: 20, ms: 7 * 24 * 3_600_000 };

type Source = Pick<ReadableVolume, 'head' | 'nodes' | 'editor'>;

/** The entries, newest first. */
export function* undoEntries({ head, nodes }: Source): Generator<UndoEntry> {
  for (const leaf of leavesFrom(nodes, head.undoLog?.entries, Infinity, true))
    yield undoEntryOf(leaf, nodes.cipher);
}

/** Names the outermost run or the command that an entry belongs to. Its entries are kept or dropped together. */
function ownerOf({ runs, after }: UndoEntry): string {
  return runs.length > 0 ? `run ${runs[0]}` : `version ${after.version}`;
}

export function hasEntryOfRun(volume: Source, id: number): boolean {
  for (const { runs } of undoEntries(volume)) if (runs.includes(id)) return true;
  return false;
}

/** How many entries of runs in other forks may come between a run's entry and a change that extends it. */
const MOST_BETWEEN = 64;

/** The newest entry of a change's run, if nobody else has changed that drive since. */
function entryBefore(volume: Source, { runs, before }: Omit<UndoEntry, 'key'>): UndoEntry | undefined {
  let between = 0;
  for (const entry of runs.length > 0 ? undoEntries(volume) : []) {
    if (entry.runs.at(-1) === runs.at(-1))
      return entry.after.version === before.version && sameList(entry.after.ignored, before.ignored)
        ? entry
        : undefined;
    if (++between > MOST_BETWEEN) break;
  }
  return undefined;
}

/** The log with one more change. That extends its run's entry if it goes on from there. */
export function withChange(volume: Source, change: Omit<UndoEntry, 'key'>): UndoLog {
  const { head, editor, nodes } = volume;
  const last = entryBefore(volume, change);
  const [newest]: Iterable<UndoEntry | undefined> = last ? [] : undoEntries(volume);
  const entry = last
    ? { ...last, after: change.after, discarded: last.discarded + change.discarded }
    : { ...change, key: (newest?.key ?? 0) + 1 };
  return {
    entries: editor.put(head.undoLog?.entries, undoLeaf(entry, nodes.cipher)),
    since: Math.min(head.undoLog?.since ?? Infinity, change.time),
  };
}

/**
 * The log without the runs and commands that are too old, beyond the newest ones, or have an entry that `isVoid` accepts.
 * `discarded` is about the garbage that this leaves.
 */
export function trimmed(
  volume: Source,
  isVoid: (entry: UndoEntry) => boolean,
): { undoLog: UndoLog | undefined; discarded: number } {
  const all = [...undoEntries(volume)];
  const [runs, commands, dropped] = [new Set<string>(), new Set<string>(), new Set<string>()];
  for (const entry of all) {
    const [owner, seen] = [ownerOf(entry), entry.runs.length > 0 ? runs : commands];
    if (seen.size < KEPT.count) seen.add(owner);
    if (!seen.has(owner) || Date.now() - entry.time > KEPT.ms || isVoid(entry)) dropped.add(owner);
  }
  let [entries, since, discarded] = [volume.head.undoLog?.entries, Infinity, 0];
  for (const entry of all) {
    if (!dropped.has(ownerOf(entry))) since = Math.min(since, entry.time);
    else [entries, discarded] = [volume.editor.remove(entries, entry.key), discarded + entry.discarded];
  }
  return { undoLog: entries && { entries, since }, discarded };
}
