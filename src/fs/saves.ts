import { now } from '../format/inode.js';
import type { Author } from '../format/version.js';
import { isExpected } from '../util/errors.js';
import { NOBODY, sameAuthor } from '../volume/authorship.js';
import type { FileWriter } from '../volume/file-writer.js';
import { InPlaceFiles } from './in-place.js';
import { type LiveInode, metadataOf, type Unsaved } from './live-inode.js';
import type { Actor, LiveTree } from './live-tree.js';
import { isMidTransaction } from './sqlite-locks.js';
import type { FileSystemEvents } from './types.js';

/** The limit on the written bytes that all files together may buffer in memory. */
const PENDING_BYTES = 32 * 2 ** 20;

/** The approximate space that a version takes in the store, apart from its data. */
export const VERSION_BYTES = 4096;

/** True if a file has unsaved data from someone other than `author`. A process that only changes its name stays the same. */
export function hasWritesOfOther({ unsaved }: LiveInode, author: Author | undefined): boolean {
  const earlier = unsaved?.hasData ? unsaved.author : undefined;
  if (!author || !earlier || sameAuthor(author, earlier)) return false;
  return (
    author.processId !== earlier.processId || !sameAuthor({ ...author, program: earlier.program }, earlier)
  );
}

/** Tracks the files that have unsaved writes, and turns those writes into versions. */
export class Saves {
  readonly inPlace = new InPlaceFiles();
  /** The files with unsaved writes, in the order of their first write. */
  private readonly unsaved = new Set<LiveInode>();
  /**
   * Open files that were saved while unlinked, so that no version holds their data. The value is the time of
   * the first write.
   */
  private readonly nameless = new Map<LiveInode, number>();
  /** An upper bound on the bytes that the files' writers buffer. */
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

  /** Returns a file's writer, for a change of content other than a `write`, such as a truncation. */
  edit(inode: LiveInode, author: Author | undefined): FileWriter {
    return this.noteEdit(inode, author, this.writerOf(inode, author)).writer;
  }

  /**
   * Writes to a file. The file counts as changed only once its writer has accepted the data, so a failed
   * write changes nothing.
   */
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

  /**
   * Does the slow part of the file's next write in advance. A failure is not thrown: it changes nothing, and
   * the next write will hit the same error.
   */
  workAhead(inode: LiveInode): void {
    try {
      inode.unsaved?.writer.makeRoom();
    } catch (error) {
      if (!isExpected(error)) this.events.fault('cannot store written data', error);
    }
  }

  /**
   * Records a change of a file's mode, owner, times or attributes. If the program is writing the file, as `cp -p`
   * is, the change belongs to that save.
   */
  changeMetadata(inode: LiveInode, author = NOBODY): void {
    const { unsaved } = inode;
    inode.ctime = now();
    if (unsaved && sameAuthor(author, unsaved.author ?? NOBODY)) return;
    if (unsaved) {
      const { mtime, ctime } = unsaved.before;
      unsaved.before = { ...metadataOf(inode), mtime, ctime };
    }
    this.tree.change(inode);
  }

  /** Puts a file's writes into the live tree, for the next version to hold. */
  publish(inode: LiveInode): void {
    if (!inode.unsaved) return;
    const content = inode.unsaved.writer.finish();
    this.tree.admit(inode);
    for (const [each] of this.nameless) if (each.opens === 0) this.nameless.delete(each);
    if (inode.places.length === 0 && !this.nameless.has(inode)) this.nameless.set(inode, inode.unsaved.since);
    inode.content = content;
    inode.hasNewContent = true;
    this.drop(inode);
    this.tree.change(inode);
  }

  /**
   * Publishes the files that must be in the same version as the pending changes. `InPlaceFiles` says which and why. Another
   * author's writes stay out: those that these changes could build on were saved by `handOver`.
   */
  publishCompanions(changed: Iterable<LiveInode>, actors: Iterable<Actor>): void {
    const { tree } = this;
    for (const inode of this.inPlace.companions(this.unsaved, changed, actors))
      if (!tree.isActingForOther(inode.unsaved?.author) && !isMidTransaction(tree, inode))
        this.publish(inode);
  }

  /** Saves what another author has written to a file. If the two shared a version, neither's work could be undone alone. */
  handOver(inode: LiveInode, author: Author | undefined): void {
    if (hasWritesOfOther(inode, author)) this.autosave((_, each) => each === inode);
  }

  /** Makes a version that holds the file as it is now. */
  save(inode: LiveInode): void {
    const { unsaved } = inode;
    if (unsaved) this.tree.actAs(unsaved.author, inode);
    this.publish(inode);
    this.tree.commit(unsaved ? 'save' : 'change');
  }

  /**
   * Saves the linked files that are still being written and for which `isDue` is true. Makes one version for
   * each author, with the cause `autosave`. Returns false if no file was due.
   */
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

  /** The time of the oldest unsaved write. Unlinked files count only if no linked file has such a write. */
  get oldest(): number | undefined {
    const [first] = this.unsaved;
    return first && this.sinceOf([...this.unsaved].find((inode) => inode.places.length > 0) ?? first);
  }

  /**
   * The time of the oldest write that no version holds, counting those to unlinked files that are still open.
   * Infinity if there is none.
   */
  get firstTime(): number {
    const [first] = this.unsaved;
    const times = [...this.nameless].flatMap(([{ opens }, since]) => (opens > 0 ? since : []));
    return times.reduce((a, b) => Math.min(a, b), first ? this.sinceOf(first) : Infinity);
  }

  get count(): number {
    return this.unsaved.size;
  }

  /** Discards a file's unsaved writes. */
  drop(inode: LiveInode): void {
    inode.unsaved = undefined;
    this.unsaved.delete(inode);
  }

  /** Puts the writes of unlinked files into their inodes, which makes no version. */
  publishUnlinked(): void {
    for (const inode of this.unsaved) if (inode.places.length === 0) this.publish(inode);
  }

  private writerOf(inode: LiveInode, author: Author | undefined): FileWriter {
    this.handOver(inode, author);
    return inode.unsaved?.writer ?? this.tree.saver.writeFile(inode.content, this.unwritten);
  }

  private noteEdit(inode: LiveInode, author: Author | undefined, writer: FileWriter): Unsaved {
    if (!inode.unsaved) {
      const before = metadataOf(inode);
      inode.unsaved = { writer, since: performance.now(), before, author, hasData: false };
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
