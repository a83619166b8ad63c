import type { Version } from '../format/version.js';
import { differsAt, history } from './history.js';
import { diffTrees, type PathChange } from './tree-diff.js';
import type { Path } from './tree.js';
import type { Volume } from './volume.js';

/** An entry lists about this many changes at most; `diff` has the rest. */
const MOST_CHANGES = 100;

export interface LogQuery {
  readonly path: Path;
  readonly limit: number;
}

export interface LogEntry {
  readonly version: Version;
  /** The name that the path had in this version. */
  readonly path: Path;
  readonly changes: readonly PathChange[];
  readonly complete: boolean;
}

function entryOf({ versions }: Volume, version: Version, path: Path): LogEntry | undefined {
  const parent = versions.parentOf(version);
  const newer = versions.treeOf(version);
  if (!parent) {
    const inode = path === '' ? undefined : newer.resolve(path);
    return { version, path, changes: inode ? [{ kind: 'added', path, newer: inode }] : [], complete: true };
  }
  const older = versions.treeOf(parent);
  const { changes, complete } = diffTrees({ older, newer }, { under: path, limit: MOST_CHANGES });
  // The index may name a version by mistake: its keys are short.
  if (changes.length === 0 && !differsAt(older, newer, path)) return undefined;
  return { version, path, changes, complete };
}

/** The versions of the open branch that changed a path, newest first. */
export function* logEntries(volume: Volume, query: LogQuery): Generator<LogEntry> {
  let left = query.limit;
  for (const version of history(volume, { path: query.path, tip: volume.tip, backward: true })) {
    const entry = entryOf(volume, version, query.path);
    if (!entry) continue;
    yield entry;
    if (--left === 0) return;
  }
}
