/**
 * Decides which open files must go into a version together. A database keeps its data and its journal in step by the
 * order of its writes, so a version must hold all of its files as they were at one instant.
 *
 * A family is a process and those that it has forked without an exec, as PostgreSQL's are. Files belong together if a
 * family has them open for changing in place, and families belong together if they share such a file.
 */
import { constants } from 'node:fs';
import type { Place } from '../format/inode.js';
import type { Author } from '../format/version.js';
import { BoundedCache } from '../util/bounded-cache.js';
import type { LiveInode } from './live-inode.js';
import type { Actor } from './live-tree.js';
import { recentFactsOf } from './processes.js';
import type { HandleId } from './types.js';

const { O_APPEND, O_CREAT, O_EXCL, O_RDWR, O_TRUNC, O_WRONLY } = constants;

type Family = number | string;

interface Holder {
  readonly family: Family;
  /** True if the file was created as temporary files are. While it is new, it follows other files and leads none. */
  readonly isExclusive: boolean;
}

/** True for an open that can overwrite parts of a file. One that empties the file or appends to it starts a save of its own. */
export function isInPlace(flags: number): boolean {
  return (flags & (O_RDWR | O_WRONLY)) !== 0 && !(flags & (O_TRUNC | O_APPEND));
}

const SQLITE_ENDING = /-(journal|wal|shm)$/;

/** If the driver does not say who is calling, SQLite's files are still known by their names. */
function familyAt({ parent, name }: Place): Family {
  return `${parent}/${name.replace(SQLITE_ENDING, '')}`;
}

export class InPlaceFiles {
  private readonly holders = new Map<LiveInode, Map<HandleId, Holder>>();
  private readonly families = new BoundedCache<string, number>(4096);
  /** The families, by name, that have removed a journal since the last version. */
  private readonly finished = new Set<Family>();

  add(inode: LiveInode, handle: HandleId, flags: number, opener: Author | undefined): void {
    if (!isInPlace(flags) || (inode.withheld && !(flags & O_RDWR))) return;
    const isExclusive = (flags & (O_CREAT | O_EXCL)) === (O_CREAT | O_EXCL);
    const family = opener ? this.familyOf(opener) : familyAt(inode.places.at(0) ?? { parent: 0, name: '' });
    const holders = this.holders.get(inode) ?? new Map<HandleId, Holder>();
    this.holders.set(inode, holders.set(handle, { family, isExclusive }));
  }

  remove(inode: LiveInode, handle: HandleId): void {
    const holders = this.holders.get(inode);
    if (holders?.delete(handle) && holders.size === 0) this.holders.delete(inode);
  }

  /** A version that lacks a journal must have all the writes that the journal could have undone. */
  noteRemoval(place: Place): void {
    if (this.holders.size > 0 && SQLITE_ENDING.test(place.name)) this.finished.add(familyAt(place));
  }

  /** Those of the `unsaved` files that a version must hold, if it holds the `changed` inodes and was made by `actors`. */
  companions(
    unsaved: Iterable<LiveInode>,
    changed: Iterable<LiveInode>,
    actors: Iterable<Actor>,
  ): LiveInode[] {
    if (this.holders.size === 0 && this.finished.size === 0) return [];
    const families = new Set(this.finished);
    this.finished.clear();
    const files = [...unsaved].filter((inode) => this.holders.has(inode) && inode.places.length > 0);
    if (files.length === 0) return [];
    for (const inode of changed)
      if (inode.hasNewContent) for (const { family } of this.holdersOf(inode)) families.add(family);
    // If all the writes came after a family's last change, the version shows the instant of that change without them.
    for (const [family, time] of this.lastChanges(files, actors))
      if (this.linkedTo([family], files).some(({ unsaved }) => unsaved && unsaved.since <= time))
        families.add(family);
    const found = this.linkedTo(families, files);
    const isTemporary = (inode: LiveInode) =>
      inode.withheld && this.holdersOf(inode).every(({ isExclusive }) => isExclusive);
    return found.every(isTemporary) ? [] : found;
  }

  /** When each family of `actors` made its last change. Leaves out the families that are writing none of `files`. */
  private lastChanges(files: readonly LiveInode[], actors: Iterable<Actor>): Map<Family, number> {
    const times = new Map<Family, number>();
    for (const { author: actor, time } of actors) {
      const isWriting = files.some(
        ({ unsaved: { author } = {} }) =>
          author?.program === actor.program && this.familyOf(author) === this.familyOf(actor),
      );
      if (isWriting) times.set(this.familyOf(actor), Math.max(time, times.get(this.familyOf(actor)) ?? 0));
    }
    return times;
  }

  /** Those of `files` that belong together with the given families. */
  private linkedTo(first: Iterable<Family>, files: readonly LiveInode[]): LiveInode[] {
    const families = new Set(first);
    const left = new Set(files);
    const found: LiveInode[] = [];
    for (let count = -1; count < found.length;) {
      count = found.length;
      for (const inode of left) {
        const holders = this.holdersOf(inode);
        if (!holders.some(({ family }) => families.has(family))) continue;
        left.delete(inode);
        found.push(inode);
        for (const { family } of holders) families.add(family);
      }
    }
    return found;
  }

  private holdersOf(inode: LiveInode): Holder[] {
    return [...(this.holders.get(inode)?.values() ?? [])];
  }

  /** The id of the highest ancestor that runs the same program. */
  private familyOf({ program, processId = 0 }: Author): number {
    const key = `${processId} ${program}`;
    let family = this.families.get(key);
    if (family !== undefined) return family;
    const parentId = recentFactsOf(processId)?.parentId ?? 0;
    family =
      recentFactsOf(parentId)?.program === program
        ? this.familyOf({ program, processId: parentId })
        : processId;
    this.families.set(key, family);
    return family;
  }
}
