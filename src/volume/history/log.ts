import { isDirectory } from '../../format/inode.js';
import type { Version } from '../../format/version.js';
import type { Path } from '../tree.js';
import type { Volume } from '../volume.js';
import { differsAt, history, lastListed } from './history.js';
import { lastUpTo } from './select.js';
import { isBackdated } from './time-order.js';
import { diffTrees, type PathChange } from './tree-diff.js';

/** An entry lists about this many changes at most; `diff` has the rest. */
const MAX_CHANGES = 100;

export interface LogQuery {
  readonly path: Path;
  readonly limit: number;
  /** Go on under the old name when the path was renamed. */
  readonly follow?: boolean;
  /** Only versions that deleted something, and only their deletions. */
  readonly deleted?: boolean;
  readonly since?: number;
  readonly until?: number;
  readonly only?: ReadonlySet<number>;
}

export interface Changes {
  readonly changes: readonly PathChange[];
  readonly complete: boolean;
}

export interface LogEntry {
  readonly version: Version;
  /** The name that the path had in this version. */
  readonly path: Path;
  readonly isDirectory: boolean;
  /** Worked out when first asked for: a folded burst never is. */
  details(): Changes;
}

/** What changed under a path from the parent of `first` to `last`. */
export function changesIn(
  { versions, isGit }: Volume,
  span: { first: Version; last: Version },
  under: Path,
  limit = MAX_CHANGES,
): Changes {
  const parent = versions.parentOf(span.first);
  const newer = versions.treeOf(span.last);
  if (parent) return diffTrees({ older: versions.treeOf(parent), newer }, { under, limit, isGit });
  const changes: PathChange[] = [];
  const top = newer.resolve(under);
  for (const { path, inode } of top ? newer.walk(top, under) : []) {
    if (changes.length > limit) return { changes, complete: false };
    if (path !== '') changes.push({ kind: 'added', path, newer: inode });
  }
  return { changes, complete: true };
}

function entryOf(volume: Volume, version: Version, path: Path, deleted = false): LogEntry | undefined {
  const { versions } = volume;
  const span = { first: version, last: version };
  const newer = versions.treeOf(version);
  const inode = path === '' ? undefined : newer.resolve(path);
  const entry = { version, path, isDirectory: path === '' || (inode !== undefined && isDirectory(inode)) };
  let known: Changes | undefined;
  if (deleted) {
    // A file that only moved, as an editor's temporary one does, is not lost.
    const isLost = ({ kind, older }: PathChange) => kind === 'deleted' && !newer.find(older?.number ?? 0);
    const changes = changesIn(volume, span, path, Infinity).changes.filter(isLost);
    if (changes.length === 0) return undefined;
    known = { changes, complete: true };
  } else if (!entry.isDirectory) {
    // The index may name a version by mistake: its keys are short, and pruning leaves rows behind.
    const parent = versions.parentOf(version);
    if (!differsAt(parent && versions.treeOf(parent), newer, path)) return undefined;
  }
  return { ...entry, details: () => (known ??= changesIn(volume, span, path)) };
}

/** The name that a path had before a version, if that version renamed it. */
function nameBefore(volume: Volume, { version, path }: LogEntry): Path | undefined {
  const parent = volume.versions.parentOf(version);
  const older = parent && volume.versions.treeOf(parent);
  const inode = volume.versions.treeOf(version).resolve(path);
  if (!older || !inode || older.resolve(path)) return undefined;
  const place = older.find(inode.number)?.places[0];
  return place && older.pathAt(place);
}

/** The versions of the open branch that changed a path, newest first. */
export function* logEntries(volume: Volume, query: LogQuery): Generator<LogEntry> {
  const { since = -Infinity, until = Infinity, follow } = query;
  const tip = lastListed(volume);
  let left = query.limit;
  let path: Path | undefined = query.path;
  // Renames after `until` matter too when following.
  const last = follow || until === Infinity ? 'unordered' : lastUpTo(volume.versions, until);
  let beyond = last === 'unordered' ? Infinity : (last?.number ?? -1) + 1;
  let isOrdered = true;
  while (path !== undefined) {
    const name: Path = path;
    path = undefined;
    for (const version of history(volume, { path: name, tip, backward: true, beyond })) {
      if (version.time < since && (isOrdered &&= !isBackdated(volume.versions, version))) return;
      if (query.only?.has(version.number) === false) continue;
      const entry = entryOf(volume, version, name, query.deleted);
      if (entry && version.time >= since && version.time <= until) {
        yield entry;
        if (--left === 0) return;
      }
      if (follow && entry && (path = nameBefore(volume, entry)) !== undefined) {
        beyond = version.number;
        break;
      }
    }
  }
}

/** Deletions this close together are taken for one `rm -r`. */
const DELETION_GAP_MS = 5000;

/**
 * The version to restore a path from when none is named: its last state if it is gone, and else the one before
 * its last change. A folder goes in several versions, so its last state is the one before they began.
 */
export function stateToRestore(volume: Volume, path: Path): Version | undefined {
  const { versions } = volume;
  const holds = (version: Version | undefined) =>
    version && versions.treeOf(version).resolve(path) ? version : undefined;
  const gone = !holds(volume.tip);
  let found: Version | undefined;
  let time = Infinity;
  for (const { version, isDirectory } of logEntries(volume, { path, limit: Infinity })) {
    const before = holds(versions.parentOf(version));
    if (found) {
      if (!gone || !isDirectory || !before || time - version.time > DELETION_GAP_MS) break;
      const { changes } = changesIn(volume, { first: version, last: version }, path, Infinity);
      if (!changes.every(({ kind }) => kind === 'deleted')) break;
    }
    found = before;
    time = version.time;
  }
  return found;
}
