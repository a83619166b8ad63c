/** Refuses a restore or an undo that would succeed, and leave something that does not work. */
import { decodeName } from '../encoding/text.js';
import { ListDiff } from '../flexlist/diff.js';
import { type List, rankOf } from '../flexlist/node.js';
import { isFile } from '../format/inode.js';
import { sameContent } from '../format/same-inodes.js';
import { DamageError, UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { changedPaths } from '../volume/changed-inodes.js';
import type { Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { entryAt } from './edits.js';
import type { TreeDraft } from './tree-draft.js';
import { POSTGRES, SQLITE, takesWhole, type Unit, Units } from './units.js';

const STEP = 2 ** 20;

/** True if the parts of `list` that `other` does not share can be read. */
async function canRead({ nodes, files }: Volume, list: List, other: List, job: Job): Promise<boolean> {
  const dataFrom = (offset: number) => files.seek(list, offset, 'data');
  try {
    const diff = new ListDiff(nodes, { older: other, newer: list }, 'rank');
    for (let found = diff.next(); found; found = diff.next()) {
      const end = found.rank + rankOf(found.newer);
      for (let at = found.newer ? dataFrom(found.rank) : end; at < end; at = dataFrom(at + STEP)) {
        files.bytes(list, at, Math.min(end, at + STEP));
        if (job.shouldYield) await job.yield();
      }
    }
    return true;
  } catch (error) {
    if (error instanceof DamageError) return false;
    throw error;
  }
}

/**
 * Throws if a draft puts damaged content in the place of a sound file, or changes a database that a program has open and keeps
 * a part of in memory. `open` has the paths of the open files.
 */
export async function refuseHazards(draft: TreeDraft, open: readonly Path[], job: Job): Promise<void> {
  const { volume } = draft;
  const trees = { older: draft.base.drive, newer: draft.finish() };
  const units = new Units(volume, trees.older);
  const unitAt = (path: Path): Unit | undefined => {
    const entry = entryAt(trees.older, path);
    return entry && units.of(entry);
  };
  // Without a WAL, SQLite notices by itself that its file has changed.
  const isInUse = (path: Path, unit = unitAt(path.replace(/-wal$/, ''))) =>
    unit?.kind === POSTGRES || (unit?.kind === SQLITE && path.endsWith('-wal')) ? unit.path : [];
  const inUse = new Set(open.flatMap((path) => isInUse(path)));
  for (const { side, path, inode, change } of changedPaths(trees)) {
    if (job.shouldYield) await job.yield();
    if (!isFile(inode) || (change.older && change.newer && sameContent(change.older, change.newer))) continue;
    const unit = inUse.size > 0 ? unitAt(path) : undefined;
    if (unit && inUse.has(unit.path) && takesWhole(unit, path))
      throw new UnableError(
        `a program has the ${unit.kind.name} ${decodeName(unit.path)} open, and nothing was changed; stop it first, or pass --force`,
      );
    // A mount of a URL would have to download the content first.
    const present = side === 'newer' && !volume.onDemand ? trees.older.resolve(path) : undefined;
    if (!present || !isFile(present) || (await canRead(volume, inode.content, present.content, job)))
      continue;
    if (await canRead(volume, present.content, undefined, job))
      throw new UnableError(
        `the older content of ${decodeName(path)} is damaged, and nothing was changed; flexfs repair may mend it, and --force takes it as it is`,
      );
  }
}
