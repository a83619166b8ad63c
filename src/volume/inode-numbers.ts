/** Gives out inode numbers, from the range of the store's writer. */
import { randomInt } from 'node:crypto';
import type { Head } from '../format/head.js';
import type { InodeNumber } from '../format/kinds.js';
import {
  INODES_PER_WRITER,
  joinWriters,
  MAX_WRITERS,
  nextInodeOf,
  writerIn,
  writerOfInode,
  writersOf,
} from '../format/writers.js';

/** Ids are drawn from this many, which keeps inode numbers short. Two stores that draw the same one cost a slower merge. */
const FIRST_IDS = 2 ** 14;

/** An id that no writer of these heads has had. A full list may have dropped some, but never its highest. */
export function newWriterId(...heads: Head[]): number {
  const taken = heads.flatMap(writersOf).map(({ id }) => id);
  const isFull = heads.some((head) => writersOf(head).length >= MAX_WRITERS);
  for (;;) {
    const id = isFull ? Math.max(...taken) + randomInt(1, 16) : randomInt(1, FIRST_IDS);
    if (!taken.includes(id)) return id;
  }
}

export class InodeNumbers {
  private id = 0;
  /** For each writer, the lowest number that is not known to be in use. */
  private readonly limits = new Map<number, InodeNumber>();

  constructor(head: Head) {
    this.skipThoseOf(head);
  }

  get writer(): number {
    return this.id;
  }

  /** The number that the next new inode will get. */
  get next(): InodeNumber {
    return this.limitOf(this.id);
  }

  limitOf(writer: number): InodeNumber {
    return this.limits.get(writer) ?? writer * INODES_PER_WRITER;
  }

  writeAs(id: number): void {
    this.id = id;
  }

  take(): InodeNumber {
    const { next } = this;
    this.limits.set(this.id, next + 1);
    return next;
  }

  /** Skips the numbers below this one, in whichever range it lies. */
  skipTo(number: InodeNumber): void {
    const writer = writerOfInode(number);
    if (number > this.limitOf(writer)) this.limits.set(writer, number);
  }

  skipThoseOf(head: Head): void {
    for (const id of [0, ...writersOf(head).map((writer) => writer.id)]) this.skipTo(nextInodeOf(head, id));
  }

  /** True if a head's list of writers may have dropped this one, and with it how far its range is in use. */
  isForgottenBy(head: Head): boolean {
    return this.id > 0 && writersOf(head).length >= MAX_WRITERS && !writerIn(head, this.id);
  }

  /** What the head that follows `base` says of inode numbers and writers. */
  partsFor(base: Head, own: Pick<Head, 'session' | 'sequence'>): Pick<Head, 'nextInode' | 'writers'> {
    const { id, next } = this;
    if (id === 0 && !base.writers && this.limits.size === 1) return { nextInode: next };
    const used = Array.from(this.limits, ([each, nextInode]) => ({
      id: each,
      nextInode,
      session: '',
      sequence: 0,
    }));
    const others = writersOf(base).filter((writer) => writer.id !== id);
    const all = joinWriters({ id, nextInode: next, ...own }, ...others, ...used);
    return {
      nextInode: this.limitOf(0),
      writers: all.sort((a, b) => Number(b.id === id) - Number(a.id === id)),
    };
  }
}
