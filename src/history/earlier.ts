/** Finds the earlier states of a path, such as the one that `restore` uses when no version is named. */
import type { Version } from '../format/version.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import type { Path } from '../volume/tree.js';
import { changesIn, isEmpty } from './changes.js';
import { history } from './history.js';
import { isEdit, savesOfFile } from './saves.js';
import { burstsIn, isFolderPath, ownTimeline, type Item } from './timeline.js';

/** A version, and the name that a path had in it. */
export interface State {
  readonly version: Version;
  readonly path: Path;
}

/** Deletions this close together are taken for one `rm -r`. */
const DELETION_GAP_MS = 5000;

function stateIn({ versions }: ReadableVolume, version: Version | undefined, path: Path): State | undefined {
  return version && versions.treeOf(version).resolve(path) ? { version, path } : undefined;
}

/**
 * The states that a file had before each of its saves, newest first. Renames do not count as changes, and
 * states in which the file was absent are skipped.
 */
export function* earlierStatesOfFile(
  volume: ReadableVolume,
  path: Path,
  tip: Version,
  follow = true,
): Generator<State> {
  let newer = volume.versions.treeOf(tip).resolve(path);
  for (const { older, before, from } of savesOfFile(volume, path, tip, follow)) {
    if (older && isEdit(volume, { older, newer })) yield { version: before as Version, path: from };
    newer = older ?? newer;
  }
}

function* statesBefore(volume: ReadableVolume, items: Iterable<Item>): Generator<State> {
  for (const { first, path, from, changes } of items) {
    const state =
      from === path && !isEmpty(changes) && stateIn(volume, volume.versions.parentOf(first), path);
    if (state) yield state;
  }
}

/** The states that a file or folder had before each of its saves, newest first. */
export function earlierStates(volume: ReadableVolume, path: Path, tip: Version): Iterable<State> {
  return isFolderPath(volume, path, tip)
    ? statesBefore(volume, ownTimeline(volume, { path, tip, follow: true }))
    : earlierStatesOfFile(volume, path, tip);
}

/** The state of a deleted folder from before its deletion began, since `rm -r` can take several versions. */
function beforeDeletion(volume: ReadableVolume, path: Path, tip = volume.tip): State | undefined {
  let found: State | undefined;
  let time = Infinity;
  for (const version of history(volume, { path, tip, backward: true })) {
    const before = stateIn(volume, volume.versions.parentOf(version), path);
    if (found) {
      if (!before || time - version.time > DELETION_GAP_MS) break;
      const { changes } = changesIn(volume, { first: version, last: version }, path, { limit: Infinity });
      if (!changes.every(({ kind }) => kind === 'deleted')) break;
    }
    [found, time] = [before, version.time];
  }
  return found;
}

/** The last state of a path that `tip` lacks. For a folder, that is from before `rm -r` began to empty it. */
export function lastStateOf(volume: ReadableVolume, path: Path, tip: Version): State | undefined {
  if (isFolderPath(volume, path, tip)) return beforeDeletion(volume, path, tip);
  const [state] = earlierStatesOfFile(volume, path, tip, false);
  return state;
}

/**
 * SQLite writes a commit to its WAL first, and to the database only later. So just before the database changed, its WAL already
 * held that change. The state to go back to is then the one in which the database got its old content.
 */
function beforeWal(volume: ReadableVolume, state: State | undefined): State | undefined {
  if (!state || !volume.versions.treeOf(state.version).resolve(`${state.path}-wal`)?.content) return state;
  const [version = state.version] = history(volume, { path: state.path, tip: state.version, backward: true });
  return { ...state, version };
}

/** The last state of a path that only a side line has had. */
function lastOnSide(volume: ReadableVolume, path: Path): State | undefined {
  const [newest] = history(volume, { path, tip: volume.tip, backward: true, withSides: true }) as Iterable<
    Version | undefined
  >;
  return newest?.sideOf === undefined
    ? undefined
    : (stateIn(volume, newest, path) ?? lastStateOf(volume, path, newest));
}

/**
 * The state that `restore` uses by default. For a deleted path, that is its last state. For a file, it is the
 * state before the last save, and for a folder the state before the last burst that changed it.
 */
export function stateToRestore(volume: ReadableVolume, path: Path): State | undefined {
  const { tip } = volume;
  const first = ([state]: Iterable<State>): State | undefined => state;
  if (!isFolderPath(volume, path, tip)) {
    const state =
      first(earlierStatesOfFile(volume, path, tip)) ?? first(earlierStatesOfFile(volume, path, tip, false));
    return stateIn(volume, tip, path) ? beforeWal(volume, state) : (state ?? lastOnSide(volume, path));
  }
  if (!stateIn(volume, tip, path)) return beforeDeletion(volume, path);
  // If one burst both created and filled the folder, it has no state before that burst, so go back one save.
  return (
    first(statesBefore(volume, burstsIn(volume, { path, tip, follow: true }))) ??
    first(earlierStates(volume, path, tip))
  );
}
