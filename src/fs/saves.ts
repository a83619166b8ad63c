import { now } from '../format/inode.js';
import type { Author } from '../format/version.js';
import { isExpected } from '../util/errors.js';
import { NOBODY, sameAuthor, sameInnerRun } from '../volume/authorship.js';
import type { FileWriter } from '../volume/file-writer.js';
import type { LiveInode, Unsaved } from './live-inode.js';
import type { LiveTree } from './live-tree.js';
import type { FileSystemEvents } from './types.js';

/** Pending writes of all files together. */
const PENDING_BYTES = 32 * 2 ** 20;

/** About what a version takes, apart from its data. */
export const VERSION_BYTES = 4096;

/** The files that have writes which no version holds yet, and the way from there into a version. */
export class Saves {
  /** Oldest first. */
  private readonly unsaved = new Set<LiveInode>();
  /** Open files that were saved with no name, and so into no version; with the time of their first write. */
  private readonly nameless = new Map<LiveInode, number>();
  /** At least the bytes that the editors hold. */
  private pendingBytes = 0;

  private readonly unwritten = () => this.countPending();

  constructor(
    private readonly tree: LiveTree,
    private readonly events: FileSystemEvents,
  ) {}

  /** Refuses with ENOSPC unless the store has room for this much more. */
  claim(bytes: number): void {
    this.tree.volume.claim(bytes, this.unwritten);
  }

  /** Returns the writer of a file whose content is about to change by other means than `write`. */
  edit(inode: LiveInode, author: Author | undefined): FileWriter {
    return this.noteEdit(inode, author, this.writerOf(inode, author)).writer;
  }

  /** The file counts as changed only once its writer has taken the data, so a write that fails has changed nothing. */
  write(inode: LiveInode, author: Author | undefined, offset: number, data: Uint8Array): void {
    if (!inode.unsaved) this.claim(VERSION_BYTES);
    if (this.pendingBytes > PENDING_BYTES && this.countPending() > PENDING_BYTES / 2) {
      for (const each of this.unsaved) each.unsaved?.writer.finish();
    }
    const writer = this.writerOf(inode, author);
    writer.write(offset, data);
    this.noteEdit(inode, author, writer).hasData = true;
    this.pendingBytes += data.length;
  }

  /** Does now what the next write would have to do first. A failure changes nothing, and that write will meet it too. */
  workAhead(inode: LiveInode): void {
    try {
      inode.unsaved?.writer.makeRoom();
    } catch (error) {
      if (!isExpected(error)) this.events.fault('cannot store written data', error);
    }
  }

  /** Puts a file's writes into the live tree, for the next version to hold. */
  publish(inode: LiveInode): void {
    if (!inode.unsaved) return;
    const content = inode.unsaved.writer.finish();
    this.tree.admit(inode);
    for (const [each] of this.nameless) if (each.opens === 0) this.nameless.delete(each);
    if (inode.places.length === 0 && !this.nameless.has(inode)) this.nameless.set(inode, inode.unsaved.since);
    inode.content = content;
    this.drop(inode);
    this.tree.change(inode);
  }

  /** Makes a version that holds the file as it is now. */
  save(inode: LiveInode): void {
    const { unsaved } = inode;
    if (unsaved) this.tree.actAs(unsaved.author, 'save');
    this.publish(inode);
    this.tree.commit(unsaved ? 'save' : 'change');
  }

  /** Saves named files that are still being written, in a version for each author that says so. False if none was due. */
  autosave(isDue: (since: number, inode: LiveInode) => boolean = () => true): boolean {
    const due = [...this.unsaved].filter(
      (inode) => inode.places.length > 0 && isDue(this.sinceOf(inode), inode),
    );
    const authorOf = ({ unsaved }: LiveInode) => unsaved?.author ?? NOBODY;
    const failures: unknown[] = [];
    for (let left = due; left.length > 0;) {
      const author = authorOf(left[0]);
      const own = left.filter((inode) => sameAuthor(authorOf(inode), author));
      left = left.filter((inode) => !sameAuthor(authorOf(inode), author));
      this.tree.actAs(author);
      for (const inode of own) {
        try {
          this.publish(inode);
        } catch (error) {
          failures.push(error);
        }
      }
      this.tree.commit('autosave');
    }
    if (failures.length > 0) throw failures[0];
    return due.length > 0;
  }

  /** When the oldest unsaved write was made, to a named file if there is one. */
  get oldest(): number | undefined {
    const [first] = this.unsaved;
    return first && this.sinceOf([...this.unsaved].find((inode) => inode.places.length > 0) ?? first);
  }

  /** When the oldest write was made that no version holds, and that is still in use. */
  get firstTime(): number {
    const [first] = this.unsaved;
    const times = [...this.nameless].flatMap(([{ opens }, since]) => (opens > 0 ? since : []));
    return times.reduce((a, b) => Math.min(a, b), first ? this.sinceOf(first) : Infinity);
  }

  get count(): number {
    return this.unsaved.size;
  }

  /** Forgets a file's unsaved writes. */
  drop(inode: LiveInode): void {
    inode.unsaved = undefined;
    this.unsaved.delete(inode);
  }

  /** Puts the writes of unlinked files into their inodes, which makes no version. */
  publishUnlinked(): void {
    for (const inode of this.unsaved) if (inode.places.length === 0) this.publish(inode);
  }

  private writerOf(inode: LiveInode, author: Author | undefined): FileWriter {
    // A run's writes must not share a version with another program's, or they could not be undone alone.
    const earlier = inode.unsaved?.hasData ? inode.unsaved.author : undefined;
    if (author && earlier && !sameInnerRun(author, earlier)) this.autosave((_, each) => each === inode);
    return inode.unsaved?.writer ?? this.tree.volume.writeFile(inode.content, this.unwritten);
  }

  private noteEdit(inode: LiveInode, author: Author | undefined, writer: FileWriter): Unsaved {
    if (!inode.unsaved) {
      const { mtime, ctime } = inode;
      inode.unsaved = { writer, since: performance.now(), mtime, ctime, author, hasData: false };
      this.tree.hold(inode);
      this.unsaved.add(inode);
      this.events.unsaved();
    }
    inode.unsaved.author = author ?? inode.unsaved.author;
    inode.mtime = inode.ctime = now();
    return inode.unsaved;
  }

  private sinceOf(inode: LiveInode): number {
    return inode.unsaved?.since ?? Infinity;
  }

  private countPending(): number {
    this.pendingBytes = 0;
    for (const { unsaved } of this.unsaved) this.pendingBytes += unsaved?.writer.pendingBytes ?? 0;
    return this.pendingBytes;
  }
}
