/** Describes the difference between two trees as edits that can be applied to a third. */
import { isDirectory, isFile, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameAttributes, sameContent } from '../format/same-inodes.js';
import type { Job } from '../util/job.js';
import { changesBetween, placesOnlyIn } from '../volume/changed-inodes.js';
import { isBackupOf } from '../volume/editor-files.js';
import { baseName, parentPath, type Path, type Tree } from '../volume/tree.js';

/** An inode under one of its names. */
export interface Entry {
  readonly inode: Inode;
  readonly place: Place;
  readonly path: Path;
  readonly isIgnored: boolean;
}

/**
 * A name that goes. Here and in `Addition`, `isLink` means that the inode exists in both trees, so that only
 * a hard link is removed or added.
 */
export interface Removal {
  readonly from: Entry;
  readonly isLink?: boolean;
}

export interface Addition {
  readonly to: Entry;
  readonly isLink?: boolean;
}

export interface Change {
  readonly from: Entry;
  readonly to: Entry;
}

export type Edit = Removal | Addition | Change;

export interface Edits {
  readonly removals: Removal[];
  readonly additions: Addition[];
  readonly moves: Change[];
  /** Changes of content or attributes, or between versioned and ignored. */
  readonly updates: Change[];
  /** Maps each new folder that replaced an older one under the same name to the older one's number. */
  readonly replacedFolders: Map<InodeNumber, InodeNumber>;
}

export function entryIn(tree: Tree, inode: Inode, place = inode.places[0]): Entry {
  return { inode, place, path: tree.pathAt(place), isIgnored: tree.isIgnored(inode.number, place) };
}

/** The entry at a path, if the tree has one. */
export function entryAt(tree: Tree, path: Path): Entry | undefined {
  const [inode, folder] = [tree.resolve(path), tree.resolve(parentPath(path)) as Inode];
  return (
    inode && entryIn(tree, inode, path === '' ? undefined : { parent: folder.number, name: baseName(path) })
  );
}

export function byPath(a: Entry, b: Entry): number {
  return a.path < b.path ? -1 : Number(a.path > b.path);
}

/**
 * True if a file was only renamed to or from its backup name. An editor that does so and writes a new file
 * has changed the file, and not moved it.
 */
function isBackupMove(older: Inode, newer: Inode): boolean {
  if (!isFile(older) || older.places.length > 1 || newer.places.length > 1) return false;
  return isBackupOf(older.places[0], newer.places[0]) || isBackupOf(newer.places[0], older.places[0]);
}

/**
 * Turns a removal and an addition at the same place into an update, because editors save by replacing the old
 * inode with a new one.
 */
async function pairReplacements(edits: Edits, job: Job): Promise<Edits> {
  const { updates, replacedFolders } = edits;
  const isAlone = (inode: Inode) => inode.places.length === 1 && (isFile(inode) || isDirectory(inode));
  const removals = new Map(
    edits.removals.map((each) => [`${each.from.place.parent}/${each.from.place.name}`, each]),
  );
  const additions: Addition[] = [];
  for (const addition of edits.additions.sort((a, b) => byPath(a.to, b.to))) {
    const { to } = addition;
    const slot = `${replacedFolders.get(to.place.parent) ?? to.place.parent}/${to.place.name}`;
    const { from, isLink } = removals.get(slot) ?? {};
    if (
      from &&
      !isLink &&
      !addition.isLink &&
      isAlone(from.inode) &&
      isAlone(to.inode) &&
      typeOf(from.inode) === typeOf(to.inode)
    ) {
      removals.delete(slot);
      updates.push({ from, to });
      if (isDirectory(to.inode)) replacedFolders.set(to.inode.number, from.inode.number);
    } else {
      additions.push(addition);
    }
    if (job.shouldYield) await job.yield();
  }
  return { ...edits, additions, removals: [...removals.values()] };
}

export async function editsBetween(before: Tree, after: Tree, job: Job): Promise<Edits> {
  const edits: Edits = { removals: [], additions: [], moves: [], updates: [], replacedFolders: new Map() };
  for (const { older, newer } of changesBetween(before, after)) {
    const gone = placesOnlyIn(older, newer).map((place) => entryIn(before, older as Inode, place));
    const come = placesOnlyIn(newer, older).map((place) => entryIn(after, newer as Inode, place));
    const isLink = older && newer && !isBackupMove(older, newer);
    if (isLink) {
      const [from, to] = [entryIn(before, older), entryIn(after, newer)];
      if (!sameContent(older, newer) || !sameAttributes(older, newer) || from.isIgnored !== to.isIgnored)
        edits.updates.push({ from, to });
    }
    while (isLink && gone.length > 0 && come.length > 0)
      edits.moves.push({ from: gone.pop() as Entry, to: come.pop() as Entry });
    for (const from of gone) edits.removals.push({ from, isLink });
    for (const to of come) edits.additions.push({ to, isLink });
    if (job.shouldYield) await job.yield();
  }
  return pairReplacements(edits, job);
}
