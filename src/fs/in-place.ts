/**
 * Decides which open files must be saved in the same version. A database keeps its data file and its journal consistent by the
 * order of its writes, so a version must hold all of its files as they were at one instant.
 *
 * An application is a process together with the children that it has forked without an exec, such as a PostgreSQL server and its
 * backends. All files that one application has open for overwriting are saved together. If two applications have such a file in
 * common, as two programs on one SQLite database do, the files of both are saved together.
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

/** Identifies an application: by a process id, or by a database's folder and name. */
type AppId = number | string;

interface Open {
  readonly app: AppId;
  /** True if opened with O_CREAT | O_EXCL, as temporary files are. Until its first save, such a file is saved only along with others. */
  readonly isExclusive: boolean;
}

/** True if an open with these flags can overwrite parts of a file. With O_TRUNC or O_APPEND it starts a separate save instead. */
export function isInPlace(flags: number): boolean {
  return (flags & (O_RDWR | O_WRONLY)) !== 0 && !(flags & (O_TRUNC | O_APPEND));
}

const SQLITE_ENDING = /-(journal|wal|shm)$/;

/** Identifies an application by file name, for drivers that do not report the caller. `db` and `db-wal` give the same id. */
function appAt({ parent, name }: Place): AppId {
  return `${parent}/${name.replace(SQLITE_ENDING, '')}`;
}

export class InPlaceFiles {
  private readonly opens = new Map<LiveInode, Map<HandleId, Open>>();
  private readonly appOfProcess = new BoundedCache<string, number>(4096);
  /** The applications, identified by file name, that have deleted a SQLite journal since the last version. */
  private readonly finished = new Set<AppId>();

  add(inode: LiveInode, handle: HandleId, flags: number, opener: Author | undefined): void {
    if (!isInPlace(flags) || (inode.withheld && !(flags & O_RDWR))) return;
    const isExclusive = (flags & (O_CREAT | O_EXCL)) === (O_CREAT | O_EXCL);
    const app = opener ? this.appOf(opener) : appAt(inode.places.at(0) ?? { parent: 0, name: '' });
    const opens = this.opens.get(inode) ?? new Map<HandleId, Open>();
    this.opens.set(inode, opens.set(handle, { app, isExclusive }));
  }

  remove(inode: LiveInode, handle: HandleId): void {
    const opens = this.opens.get(inode);
    if (opens?.delete(handle) && opens.size === 0) this.opens.delete(inode);
  }

  /** Notes a deleted SQLite journal. A version without the journal must hold all the writes that the journal could have undone. */
  noteRemoval(place: Place): void {
    if (this.opens.size > 0 && SQLITE_ENDING.test(place.name)) this.finished.add(appAt(place));
  }

  /** Returns the `unsaved` files that must join the next version, which holds the `changed` inodes and the changes of `actors`. */
  companions(
    unsaved: Iterable<LiveInode>,
    changed: Iterable<LiveInode>,
    actors: Iterable<Actor>,
  ): LiveInode[] {
    if (this.opens.size === 0 && this.finished.size === 0) return [];
    const apps = new Set(this.finished);
    this.finished.clear();
    const files = [...unsaved].filter((inode) => this.opens.has(inode) && inode.places.length > 0);
    if (files.length === 0) return [];
    for (const inode of changed)
      if (inode.hasNewContent) for (const { app } of this.opensOf(inode)) apps.add(app);
    // An application's writes must join only if one came before its last other change, such as a rename. If all came
    // later, the version is consistent without them: it shows the instant of that change.
    for (const [app, time] of this.lastChanges(files, actors))
      if (this.linkedTo([app], files).some(({ unsaved }) => unsaved && unsaved.since <= time)) apps.add(app);
    const found = this.linkedTo(apps, files);
    const isTemporary = (inode: LiveInode) =>
      inode.withheld && this.opensOf(inode).every(({ isExclusive }) => isExclusive);
    return found.every(isTemporary) ? [] : found;
  }

  /** The time of the last change by each application among `actors` that is writing one of `files`. */
  private lastChanges(files: readonly LiveInode[], actors: Iterable<Actor>): Map<AppId, number> {
    const times = new Map<AppId, number>();
    for (const { author: actor, time } of actors) {
      const isWriting = files.some(
        ({ unsaved: { author } = {} }) =>
          author?.program === actor.program && this.appOf(author) === this.appOf(actor),
      );
      if (isWriting) times.set(this.appOf(actor), Math.max(time, times.get(this.appOf(actor)) ?? 0));
    }
    return times;
  }

  /** The `files` that the given applications have open, and those of every application that shares one of them, transitively. */
  private linkedTo(first: Iterable<AppId>, files: readonly LiveInode[]): LiveInode[] {
    const apps = new Set(first);
    const left = new Set(files);
    const found: LiveInode[] = [];
    for (let count = -1; count < found.length;) {
      count = found.length;
      for (const inode of left) {
        const opens = this.opensOf(inode);
        if (!opens.some(({ app }) => apps.has(app))) continue;
        left.delete(inode);
        found.push(inode);
        for (const { app } of opens) apps.add(app);
      }
    }
    return found;
  }

  private opensOf(inode: LiveInode): Open[] {
    return [...(this.opens.get(inode)?.values() ?? [])];
  }

  /** Identifies a process's application by the id of its highest ancestor that runs the same program. */
  private appOf({ program, processId = 0 }: Author): number {
    const key = `${processId} ${program}`;
    let app = this.appOfProcess.get(key);
    if (app !== undefined) return app;
    const parentId = recentFactsOf(processId)?.parentId ?? 0;
    app =
      recentFactsOf(parentId)?.program === program ? this.appOf({ program, processId: parentId }) : processId;
    this.appOfProcess.set(key, app);
    return app;
  }
}
