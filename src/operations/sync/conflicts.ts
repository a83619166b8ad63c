/**
 * Keeps track of the conflicts that merges between machines have left. The head notes only their folders, so a conflict is listed for
 * as long as its copy is there, and is resolved by deleting or renaming that.
 */
import type { Conflict } from '../../editing/merge-terms.js';
import type { InodeNumber } from '../../format/kinds.js';
import { unlessDamaged } from '../../util/errors.js';
import { originalOf } from '../../volume/conflict-names.js';
import type { ReadableVolume } from '../../volume/interfaces.js';
import { settingsOf } from '../../volume/settings.js';
import type { Transaction } from '../../volume/transaction.js';
import { joinPath, parentPath, type Path, type Tree } from '../../volume/tree.js';

/** Every head repeats the folders, so only the latest are noted. */
const MOST_FOLDERS = 200;

/** `keptAs` is a conflict copy of `path`, or the folder of Git refs that has the other machine's branches of the repository `path`. */
export interface Unresolved {
  readonly path: Path;
  readonly keptAs: Path;
}

function copiesIn(drive: Tree, number: InodeNumber): Unresolved[] {
  const folder = drive.find(number);
  if (!folder) return [];
  const top = drive.pathAt(folder.places[0]);
  return [...drive.names.entriesOfFolder(folder)].flatMap(({ name }) => {
    const original = /-(wal|shm|journal)$/.test(name) ? undefined : originalOf(name);
    return original === undefined ? [] : { path: joinPath(top, original), keptAs: joinPath(top, name) };
  });
}

function refsIn(drive: Tree, number: InodeNumber): Unresolved[] {
  const folder = drive.find(number);
  const [first] = folder ? drive.names.entriesOfFolder(folder) : [];
  const keptAs = folder && first && drive.pathAt(folder.places[0]);
  return keptAs ? [{ path: parentPath(parentPath(parentPath(keptAs))), keptAs }] : [];
}

export function unresolvedConflicts(volume: ReadableVolume): Unresolved[] {
  const { conflicts = [], joinedRefs = [] } = settingsOf(volume);
  const listed = (folders: readonly InodeNumber[], list: typeof copiesIn) =>
    folders.flatMap((folder) => unlessDamaged(() => list(volume.drive, folder)) ?? []);
  return [...listed(conflicts, copiesIn), ...listed(joinedRefs, refsIn)].sort((a, b) =>
    a.keptAs < b.keptAs ? -1 : 1,
  );
}

export function noteConflicts(transaction: Transaction, found: readonly Conflict[]): void {
  const { conflicts = [], joinedRefs = [] } = settingsOf(transaction);
  const { drive } = transaction;
  const noted = (old: readonly InodeNumber[], paths: readonly Path[], list: typeof copiesIn) => {
    // A folder that this branch lacks may be another's.
    const left = old.filter((folder) => !drive.find(folder) || list(drive, folder).length > 0);
    const all = new Set([...left, ...paths.flatMap((path) => drive.resolve(path)?.number ?? [])]);
    return all.size > 0 ? [...all].slice(-MOST_FOLDERS) : null;
  };
  if (found.length === 0) return;
  transaction.changeSettings({
    conflicts: noted(
      conflicts,
      found.flatMap(({ keptAs }) => (keptAs ? parentPath(keptAs) : [])),
      copiesIn,
    ),
    joinedRefs: noted(
      joinedRefs,
      found.flatMap(({ path, refs }) => (refs ? `${path}/${refs.slice(0, -1)}` : [])),
      refsIn,
    ),
  });
}
