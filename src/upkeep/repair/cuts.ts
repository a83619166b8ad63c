/** A cut is a version by which a repair took lost files out of a tree. It is taken back once a later repair has found them. */
import type { VersionNumber } from '../../format/kinds.js';
import type { Ranges } from '../../format/losses.js';
import type { Version } from '../../format/version.js';
import { rollbackTo } from '../../volume/relation.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';
import { REPAIR, appendByRepair, isWhole } from './mend-tree.js';

export interface Cuts {
  /** The cuts whose files are still lost. */
  readonly standing: readonly VersionNumber[];
  readonly undone: readonly VersionNumber[];
  /** The cuts whose files are back in history, but that other saves have followed. */
  readonly toUndo: readonly VersionNumber[];
}

function* cutsIn({ versions }: Volume, ranges: Ranges): Generator<Version> {
  for (const [first, last] of ranges) {
    for (const version of versions.from(first)) {
      if (version.number > last) break;
      if (version.program === REPAIR) yield version;
    }
  }
}

/** The last version before a cut that no repair made. That may be one that was lost at the time, and is not the cut's parent. */
function before({ versions }: Volume, cut: Version): Version | undefined {
  for (const version of versions.from(cut.number - 1, true))
    if ((version.line === cut.line || version.number === cut.parent) && version.program !== REPAIR)
      return version;
  return undefined;
}

export function reviewCuts(token: WriterToken, ranges: Ranges): Cuts {
  const { volume } = token;
  const cuts = {
    standing: [] as VersionNumber[],
    undone: [] as VersionNumber[],
    toUndo: [] as VersionNumber[],
  };
  for (const cut of [...cutsIn(volume, ranges)]) {
    const target = before(volume, cut);
    const branch = volume.head.branches.find(({ tip }) => tip === cut.number);
    if (!target) continue;
    if (!isWhole(volume, target.tree)) cuts.standing.push(cut.number);
    else cuts[branch ? 'undone' : 'toUndo'].push(cut.number);
    if (!branch || !cuts.undone.includes(cut.number)) continue;
    appendByRepair(token, branch.name, rollbackTo(target));
  }
  return cuts;
}
