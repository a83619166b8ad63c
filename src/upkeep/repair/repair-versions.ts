/**
 * A repair makes a version to take lost files out of a tree, and the head lists those versions. If a later repair finds the
 * files, it takes that version back.
 */
import type { VersionNumber } from '../../format/kinds.js';
import type { Ranges } from '../../format/losses.js';
import type { Version } from '../../format/version.js';
import { rollbackTo } from '../../volume/relation.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';
import { REPAIR, appendByRepair, isWhole } from './mend-tree.js';

export interface RepairVersions {
  /** The versions whose files are still lost, and those that have just been taken back. */
  readonly standing: readonly VersionNumber[];
  readonly undone: readonly VersionNumber[];
  /** The versions whose files have been found, but that other saves have followed. The user has to undo these. */
  readonly toUndo: readonly VersionNumber[];
}

function* repairVersionsIn({ versions }: Volume, ranges: Ranges): Generator<Version> {
  for (const [first, last] of ranges) {
    for (const version of versions.from(first)) {
      if (version.number > last) break;
      if (version.program === REPAIR) yield version;
    }
  }
}

/** The state to go back to: the last version before a repair's that no repair made. If that was lost at the time, it is not the parent. */
function before({ versions }: Volume, repair: Version): Version | undefined {
  for (const version of versions.from(repair.number - 1, true))
    if ((version.line === repair.line || version.number === repair.parent) && version.program !== REPAIR)
      return version;
  return undefined;
}

export function reviewRepairVersions(token: WriterToken, ranges: Ranges): RepairVersions {
  const { volume } = token;
  const repairs = {
    standing: [] as VersionNumber[],
    undone: [] as VersionNumber[],
    toUndo: [] as VersionNumber[],
  };
  for (const repair of [...repairVersionsIn(volume, ranges)]) {
    const target = before(volume, repair);
    const branch = volume.head.branches.find(({ tip }) => tip === repair.number);
    if (!target) continue;
    if (!isWhole(volume, target.tree)) repairs.standing.push(repair.number);
    else repairs[branch ? 'undone' : 'toUndo'].push(repair.number);
    if (!branch || !repairs.undone.includes(repair.number)) continue;
    appendByRepair(token, branch.name, rollbackTo(target));
  }
  return repairs;
}
