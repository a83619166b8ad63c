/** Finds the names that have left a folder, by a deletion or a rename. It reads one row of the change index at a time. */
import type { Binary } from '../encoding/bytes.js';
import { changedLeaves } from '../flexlist/diff.js';
import { FileType, isDirectory, isFile, type Inode, type Place } from '../format/inode.js';
import { entriesOf } from '../format/names.js';
import { isInHistoryOf, type Version } from '../format/version.js';
import { DamageError } from '../util/errors.js';
import { isEditorsOwn } from '../volume/editor-files.js';
import { ROW_VERSIONS } from '../volume/index/change-index.js';
import type { Change } from '../volume/index/path-changes.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, parentPath, type Path } from '../volume/tree.js';
import { history } from './history.js';
import { treeBeforeWork } from './saves.js';

export interface FormerName {
  readonly name: Binary;
  /** The last version that had the name before it left, what had it there, and when it left. */
  readonly lastVersion: Version;
  readonly inode: Inode;
  readonly time: number;
}

export interface FormerQuery {
  readonly folder: Path;
  /** Only this version and its ancestors count. */
  readonly tip: Version;
  /** Names that the caller has already. They cost no reading. */
  readonly known: Pick<ReadonlySet<Binary>, 'has'>;
}

/** True for a file that was made and at once renamed, or left empty and removed, as programs do while they save. */
function isTemporary(
  volume: ReadableVolume,
  removed: Inode,
  { version, tip }: { version: Version; tip: Version },
): boolean {
  const { versions } = volume;
  if (!version.burst || !isFile(removed)) return false;
  const after = versions.treeOf(version);
  const place = after.find(removed.number)?.places[0];
  if (removed.content && !place) return false;
  // If the driver names no programs, a burst can hold anyone's work. Then only a rename onto another file counts.
  const replacesFile = (at: Place) =>
    versions.treeOf(versions.parentOf(version) as Version).resolve(after.pathAt(at));
  if (place && version.program === '' && !replacesFile(place)) return false;
  return !treeBeforeWork(volume, version, tip).find(removed.number);
}

function* namesRemovedBy(
  volume: ReadableVolume,
  version: Version,
  { folder, tip }: FormerQuery,
  isWanted: (name: Binary) => boolean,
): Generator<FormerName> {
  const { versions, nodes } = volume;
  const lastVersion = versions.parentOf(version);
  const [older, newer] = [lastVersion, version].map((each) => {
    const inode = each && versions.treeOf(each).resolve(folder);
    return inode && isDirectory(inode) ? inode.content : undefined;
  });
  if (!lastVersion || !older) return;
  for (const pair of changedLeaves(nodes, { older, newer })) {
    const after = entriesOf(pair.newer, nodes.cipher);
    for (const { name, type, target } of entriesOf(pair.older, nodes.cipher)) {
      if (after.some((entry) => entry.name === name && entry.type === type) || !isWanted(name)) continue;
      const inode = versions.treeOf(lastVersion).inode(target);
      if (!isTemporary(volume, inode, { version, tip }))
        yield { name, inode, lastVersion, time: version.time };
    }
  }
}

/** The versions of a row that may have removed a wanted name, newest first. */
function* suspects(
  volume: ReadableVolume,
  query: FormerQuery,
  row: number,
  isWanted: (name: Binary) => boolean,
): Generator<Version> {
  const { folder, tip } = query;
  const steps = volume.index.stepsIn(row);
  if (!steps) {
    const [last, beyond] = [row * ROW_VERSIONS, (row + 1) * ROW_VERSIONS];
    yield* history(volume, { path: folder, tip, backward: true, beyond, last });
    return;
  }
  for (const { version: number, changes, isJump } of steps.reverse()) {
    const removes = ({ path, older, newer, type }: Change) =>
      older !== 0 &&
      (newer === 0 || (older !== newer && type !== FileType.file)) &&
      parentPath(path) === folder &&
      isWanted(baseName(path));
    if (number > tip.number || (changes && !isJump && !changes.some(removes))) continue;
    const version = volume.versions.get(number);
    if (isInHistoryOf(version, tip)) yield version;
  }
}

/**
 * The names that left a folder in the versions of a row, newest first. A name may have come back since. Temporary files, editors' swap and
 * backup files are left out, and so is what damage hides.
 */
export function* formerNamesIn(
  volume: ReadableVolume,
  query: FormerQuery,
  row: number,
): Generator<FormerName> {
  const isWanted = (name: Binary) => !query.known.has(name) && !isEditorsOwn(name);
  for (const version of suspects(volume, query, row, isWanted)) {
    try {
      yield* namesRemovedBy(volume, version, query, isWanted);
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
    }
  }
}
