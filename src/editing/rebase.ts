/** Brings a draft up to date with what other programs have saved while it was being made. */
import { sameList } from '../flexlist/node.js';
import { isDirectory, type Inode, type Place } from '../format/inode.js';
import { sameOwnerAndMode } from '../format/same-inodes.js';
import type { Version } from '../format/version.js';
import type { Job } from '../util/job.js';
import { changedInodes, placesOnlyIn, type InodeChange } from '../volume/changed-inodes.js';
import type { TreeDraft } from './tree-draft.js';

/**
 * True if `ours` is unchanged from `older`, times aside. A folder's entries are not compared, because the two
 * sides may change different ones.
 */
function isUntouched(ours: Inode | undefined, older: Inode): boolean {
  return (
    ours !== undefined &&
    sameOwnerAndMode(ours, older) &&
    (isDirectory(older) || sameList(ours.content, older.content)) &&
    ours.places.length === older.places.length &&
    placesOnlyIn(ours, older).length === 0
  );
}

function changesOnlyEntries({ older, newer }: InodeChange): boolean {
  return older !== undefined && isDirectory(older) && isUntouched(newer, older);
}

/**
 * Applies to the draft every change from its base to `tip`, keeping the inode numbers. Returns false if the
 * draft and the tip have changed the same thing, which leaves the draft unusable.
 */
export async function rebase(draft: TreeDraft, tip: Version, job: Job): Promise<boolean> {
  const changes: InodeChange[] = [];
  const arrivals: { place: Place; inode: Inode }[] = [];
  for (const change of changedInodes(draft.volume.nodes, { older: draft.base.tree, newer: tip.tree })) {
    const { older, newer } = change;
    if (older && !changesOnlyEntries(change) && !isUntouched(draft.find(older.number), older)) return false;
    changes.push(change);
    for (const place of placesOnlyIn(newer, older)) arrivals.push({ place, inode: newer as Inode });
    if (job.shouldYield) await job.yield();
  }
  for (const { older, newer } of changes) {
    for (const place of placesOnlyIn(older, newer)) draft.detach(place);
    if (newer && !older) {
      const content = isDirectory(newer) ? undefined : newer.content;
      draft.put({ ...newer, content, places: [], subdirectories: 0 });
    }
    if (job.shouldYield) await job.yield();
  }
  for (const { place, inode } of arrivals) {
    if (!draft.find(place.parent) || draft.at(place) || draft.isInside(place, inode.number)) return false;
    draft.attach(place, inode.number);
    if (job.shouldYield) await job.yield();
  }
  for (const change of changes) {
    const { older, newer } = change;
    const ours = draft.find(older?.number ?? newer?.number ?? 0);
    if (!ours) continue;
    if (!newer && isDirectory(ours) && ours.content) return false;
    if (!newer) draft.drop(ours.number);
    else if (!isDirectory(newer)) draft.put(newer);
    else if (changesOnlyEntries(change)) draft.put({ ...ours, atime: newer.atime, mtime: newer.mtime });
    else draft.put({ ...newer, content: ours.content, subdirectories: ours.subdirectories });
    if (job.shouldYield) await job.yield();
  }
  draft.follow(tip);
  return true;
}
