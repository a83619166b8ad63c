/** Finds the names that have left a folder, by a deletion or a rename. It reads one row of the change index at a time. */
import type { Binary } from '../../encoding/bytes.js';
import { changedLeaves } from '../../flexlist/diff.js';
import { FileType, isDirectory } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import { entriesOf } from '../../format/names.js';
import { leadsTo, type Version } from '../../format/version.js';
import { unlessDamaged } from '../../util/errors.js';
import { isEditorsOwn } from '../history/editor-files.js';
import { history } from '../history/history.js';
import type { ReadableVolume } from '../interfaces.js';
import { baseName, parentPath, type Path } from '../tree.js';
import { ROW_VERSIONS } from './change-index.js';
import type { Change } from './path-changes.js';

export interface FormerName {
  readonly name: Binary;
  /** The last version that had the name before it left. */
  readonly holder: VersionNumber;
}

export interface FormerQuery {
  readonly folder: Path;
  /** Only this version and its ancestors count. */
  readonly tip: Version;
  /** Names that the caller has already. They cost no reading. */
  readonly known: Pick<ReadonlySet<Binary>, 'has'>;
}

function namesRemovedBy({ versions, nodes }: ReadableVolume, version: Version, folder: Path): Binary[] {
  const [older, newer] = [versions.parentOf(version), version].map((each) => {
    const inode = each && versions.treeOf(each).resolve(folder);
    return inode && isDirectory(inode) ? inode.content : undefined;
  });
  const removed: Binary[] = [];
  for (const pair of older ? changedLeaves(nodes, { older, newer }) : []) {
    const after = entriesOf(pair.newer, nodes.cipher);
    for (const { name, type } of entriesOf(pair.older, nodes.cipher))
      if (!after.some((entry) => entry.name === name && entry.type === type)) removed.push(name);
  }
  return removed;
}

/** The versions of a row that may have removed a wanted name, newest first. */
function* suspects(
  volume: ReadableVolume,
  query: FormerQuery,
  row: number,
  isWanted: (name: Binary) => boolean,
): Generator<Version> {
  const { folder, tip } = query;
  const steps = volume.changeIndex.read(row);
  if (!steps) {
    const [last, beyond] = [row * ROW_VERSIONS, (row + 1) * ROW_VERSIONS];
    return yield* history(volume, { path: folder, tip, backward: true, beyond, last });
  }
  for (const { version: number, changes, isJump } of steps.reverse()) {
    const removes = ({ path, older, newer, type }: Change) =>
      older !== 0 &&
      (newer === 0 || (older !== newer && type !== FileType.file)) &&
      parentPath(path) === folder &&
      isWanted(baseName(path));
    if (number > tip.number || (changes && !isJump && !changes.some(removes))) continue;
    const version = volume.versions.get(number);
    if (leadsTo(version, tip)) yield version;
  }
}

/**
 * The names that left a folder in the versions of a row, newest first. A name may have come back since. Editors' swap and backup
 * files are left out, and so is what damage hides.
 */
export function* formerNamesIn(
  volume: ReadableVolume,
  query: FormerQuery,
  row: number,
): Generator<FormerName> {
  const isWanted = (name: Binary) => !query.known.has(name) && !isEditorsOwn(name);
  for (const version of suspects(volume, query, row, isWanted)) {
    for (const name of unlessDamaged(() => namesRemovedBy(volume, version, query.folder)) ?? [])
      if (isWanted(name)) yield { name, holder: version.parent as VersionNumber };
  }
}
