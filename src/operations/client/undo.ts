/** How front ends plan, preview and run an undo. */
import { existsSync } from 'node:fs';
import type { Clash, Conflict } from '../../editing/merge.js';
import { undo, type UndoRequest } from '../../editing/undo.js';
import { decodeName, encodeName } from '../../encoding/text.js';
import { isDirectory } from '../../format/inode.js';
import type { Burst } from '../../history/bursts.js';
import { changesIn, isEmpty } from '../../history/changes.js';
import { itemOf } from '../../history/timeline.js';
import type { Path } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';
import type { Frontend, VolumeLocation } from '../frontend.js';
import { changeVolume } from './change.js';
import { preview } from './preview.js';
import { type Reading, readVolume } from './read.js';

/** Why a path cannot be undone. */
export const REASONS: Record<Clash, string> = {
  content: 'its content was changed later',
  attributes: 'its mode, owner or attributes were changed later',
  deleted: 'it was deleted later',
  moved: 'it was moved later',
  taken: 'another file has that name now',
  folder: 'its folder was deleted later',
};

export function describeConflict({ path, clash }: Conflict): { path: string; reason: string } {
  return { path: decodeName(path), reason: REASONS[clash] };
}

/** What to tell the user if `hasPrunedParts`. */
export const PRUNED_NOTICE =
  'versions among or just before those have been pruned, so this takes back their changes too';

export function undoRequestFor(volume: Volume, burst: Burst, under: Path, force: boolean): UndoRequest {
  // Editors' swap files are undone only if they are the only changes, or if a run made them.
  const skipsSwapFiles = !burst.run && !isEmpty(itemOf(volume, burst, under).changes);
  return {
    ranges: burst.spans.map(({ first, last }) => [first.number, last.number]),
    under,
    force,
    skipsSwapFiles,
  };
}

export async function rehearseUndo(frontend: Frontend, volume: Volume, request: UndoRequest) {
  let conflicts: Conflict[] = [];
  const changes = await preview(frontend, volume, async (draft, job) => {
    conflicts = await undo(draft, job, request);
    return request.force || conflicts.length === 0;
  });
  return { version: volume.tip.number, previous: volume.tip.number, conflicts, changes };
}

export async function performUndo(frontend: Frontend, target: VolumeLocation, request: UndoRequest) {
  const done = await changeVolume(frontend, target, { name: 'undo', ...request, pid: process.pid });
  const changesOf = ({ volume, daemon }: Reading) => {
    const version = volume.versions.get(done.version);
    const { changes } = changesIn(volume, { first: version, last: version }, '', { limit: Infinity });
    // Look up each renamed folder, so that the kernel learns its new name. Until then, a shell inside it has
    // a stale path.
    for (const { path, from, newer } of daemon ? changes : []) {
      if (from !== undefined && newer && isDirectory(newer))
        existsSync(Buffer.from(`${encodeName(daemon?.directory ?? '')}/${path}`, 'latin1'));
    }
    return changes;
  };
  return {
    ...done,
    changes: done.version === done.previous ? [] : await readVolume(frontend, target, changesOf),
  };
}
