/** Brings a draft up to date with what other programs have saved while it was being made. */
import { sameList } from '../flexlist/node.js';
import { hasPlace, isDirectory, type Inode, type Place } from '../format/inode.js';
import { sameOwnerAndMode } from '../format/same-inodes.js';
import type { Job } from '../util/job.js';
import { changesBetween, placesOnlyIn, type InodeChange } from '../volume/changed-inodes.js';
import type { Drive } from '../volume/drive.js';
import type { Path } from '../volume/tree.js';
import type { DraftBase, TreeDraft } from './tree-draft.js';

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

/** True if a name that an inode keeps has become ignored, or versioned. */
function changesSide({ older, newer }: InodeChange, before: Drive, after: Drive): boolean {
  const isMoved = (inode: Inode, place: Place) =>
    hasPlace(older, place) && before.isIgnored(inode.number, place) !== after.isIgnored(inode.number, place);
  return newer?.places.some((place) => isMoved(newer, place)) ?? false;
}

/**
 * Applies to the draft every change from its base to `present`, keeping the inode numbers. Returns false if the draft and
 * the drive have changed the same thing, which leaves the draft unusable.
 */
export async function rebase(draft: TreeDraft, present: DraftBase, job: Job): Promise<boolean> {
  const [before, after] = [draft.base.drive, present.drive];
  const changes: InodeChange[] = [];
  const arrivals: { place: Place; inode: Inode; path: Path }[] = [];
  for (const change of changesBetween(before, after)) {
    const { older, newer } = change;
    if (older && !changesOnlyEntries(change) && !isUntouched(draft.find(older.number), older)) return false;
    if (changesSide(change, before, after)) return false;
    changes.push(change);
    for (const place of placesOnlyIn(newer, older))
      arrivals.push({ place, inode: newer as Inode, path: after.pathAt(place) });
    if (job.shouldYield) await job.yield();
  }
  for (const { older, newer } of changes) {
    for (const place of placesOnlyIn(older, newer)) draft.detach(place);
    if (newer && !older) draft.create(newer, newer.number);
    if (job.shouldYield) await job.yield();
  }
  for (const { place, inode } of arrivals.sort((a, b) => a.path.length - b.path.length)) {
    if (!draft.find(place.parent) || draft.at(place) || draft.isInside(place, inode.number)) return false;
    const isIgnored = after.isIgnored(inode.number, place);
    draft.attach(place, inode.number, isIgnored);
    if (draft.isIgnored(inode.number, place) !== isIgnored) return false;
    if (job.shouldYield) await job.yield();
  }
  for (const change of changes) {
    const { older, newer } = change;
    const ours = draft.find(older?.number ?? newer?.number ?? 0);
    if (!ours) continue;
    if (!newer && isDirectory(ours) && (ours.content ?? ours.ignoredNames)) return false;
    draft.drop(ours.number);
    // A folder whose ignored names alone have changed keeps its versioned times, so that they make no version.
    if (!newer || (changesOnlyEntries(change) && sameList(older?.content, newer.content))) continue;
    const { atime, mtime, ctime } = newer;
    draft.update(ours.number, changesOnlyEntries(change) ? { atime, mtime, ctime } : newer);
    if (job.shouldYield) await job.yield();
  }
  draft.follow(present);
  return true;
}
