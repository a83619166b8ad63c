/** Plans the library's diff, restore and undo. */
import type { Conflict } from '../editing/merge-terms.js';
import { refuseIgnored, type RestoreRequest } from '../editing/restore.js';
import type { UndoRequest } from '../editing/undo.js';
import { decodeName, encodeName } from '../encoding/text.js';
import { type Inode, typeOf } from '../format/inode.js';
import { isInHistoryOf, leadsTo } from '../format/version.js';
import { stateToRestore } from '../history/earlier.js';
import { resolveRevision } from '../history/revision.js';
import { diffTrees, type PathChange } from '../history/tree-diff.js';
import { rangeToUndo } from '../history/undoable.js';
import { describeConflict } from '../operations/client/undo.js';
import { UnableError, UsageError } from '../util/errors.js';
import type { Volume } from '../volume/volume.js';
import { typeName, versionNamedBy, volumePath } from './paths.js';
import type { At, Change, VersionRange } from './types.js';

export function changesOf(volume: Volume, { from, to, path = '' }: VersionRange): Change[] {
  const [older, newer] = endsOf(volume, { from, to }).map((version) => volume.versions.treeOf(version));
  const { derivesFolderAttributes } = volume.kind;
  const { changes } = diffTrees({ older, newer }, { under: volumePath(path), derivesFolderAttributes });
  return changes.map(publicChange);
}

export function publicChange(change: PathChange): Change {
  return {
    change: change.kind,
    path: decodeName(change.path),
    ...(change.from !== undefined && { from: decodeName(change.from) }),
    type: typeName(typeOf((change.newer ?? change.older) as Inode)),
  };
}

export function restoreRequestOf(volume: Volume, given: string, { at }: At): RestoreRequest {
  const to = volumePath(given);
  refuseIgnored(volume, to);
  const state =
    at === undefined ? stateToRestore(volume, to) : resolveRevision(volume, encodeName(String(at)), to);
  if (!state) throw new UnableError(`${given} has no earlier state`);
  const { version, path } = state;
  if (!volume.versions.treeOf(version).resolve(path))
    throw new UnableError(`version ${version.number} has no ${given}`);
  return { from: version.number, path, to, skipsSwapFiles: at === undefined };
}

/** Undefined if no version lies in the range. */
export function undoRequestOf(volume: Volume, range: VersionRange, force: boolean): UndoRequest | undefined {
  const [from, to] = endsOf(volume, range);
  if (!leadsTo(from, to) || !isInHistoryOf(to, volume.tip))
    throw new UnableError(
      `versions ${from.number} and ${to.number} do not follow each other on the branch in use`,
    );
  if (from.number === to.number) return undefined;
  const { first, last } = rangeToUndo(volume, from.number + 1, to.number);
  return {
    ranges: [[first.number, last.number]],
    under: [volumePath(range.path ?? '')],
    force,
    skipsSwapFiles: false,
  };
}

export function conflictError(conflicts: readonly Conflict[]): Error {
  const listed = conflicts.map(describeConflict);
  const message = `later work is in the way, and nothing was changed (${listed[0].path}: ${listed[0].reason}); with force the older state wins`;
  return Object.assign(new UnableError(message), { conflicts: listed });
}

function endsOf(volume: Volume, { from, to }: VersionRange) {
  if (from === undefined) throw new UsageError('name the older version as `from`');
  return [from, to].map((at) => versionNamedBy(volume, at));
}
