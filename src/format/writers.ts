/**
 * The writers of a volume that several stores have changed. Each has an id, and takes its inode numbers from a range of its
 * own, so that files which two machines create offline keep their numbers when the machines meet.
 */
import type { Binary } from '../encoding/bytes.js';
import type { InodeNumber } from './kinds.js';

/** The writer with the id N has the inode numbers from N times this. A volume's first store has the id 0. */
export const INODES_PER_WRITER = 2 ** 32;
export const WRITER_IDS = 2 ** 20;

/** Every head repeats the list, so it drops the writer that has been idle for longest. */
export const MAX_WRITERS = 64;

export interface VolumeWriter {
  readonly id: number;
  readonly nextInode: InodeNumber;
  /** The last head that it has made, among those whose changes the volume has. */
  readonly session: Binary;
  readonly sequence: number;
}

/** A head names its writers only once it has had a second one. Its own writer comes first. */
interface Written extends Omit<VolumeWriter, 'id'> {
  readonly writers?: readonly VolumeWriter[];
}

export function writerOfInode(number: InodeNumber): number {
  return Math.floor(number / INODES_PER_WRITER);
}

export function writersOf({ writers, nextInode, session, sequence }: Written): readonly VolumeWriter[] {
  return writers ?? [{ id: 0, nextInode, session, sequence }];
}

export function writerIn(head: Written, id: number): VolumeWriter | undefined {
  return writersOf(head).find((writer) => writer.id === id);
}

/** The lowest number in a writer's range that a head has not given out. */
export function nextInodeOf(head: Written, id: number): InodeNumber {
  return id === 0 ? head.nextInode : (writerIn(head, id)?.nextInode ?? id * INODES_PER_WRITER);
}

/** The latest of what some lists say of each writer, newest first. The highest id always stays, since new ids are chosen above it. */
export function joinWriters(...writers: readonly VolumeWriter[]): VolumeWriter[] {
  const latest = new Map<number, VolumeWriter>();
  for (const writer of writers.toSorted((a, b) => b.sequence - a.sequence)) {
    const known = latest.get(writer.id) ?? writer;
    latest.set(writer.id, { ...known, nextInode: Math.max(known.nextInode, writer.nextInode) });
  }
  const highest = Math.max(...latest.keys());
  return [...latest.values()].filter(({ id }, index) => index < MAX_WRITERS || id === highest);
}

/**
 * True if `head` has the changes of `other`, as far as its writers tell. Copies of a store may share the id 0, so for that only the
 * same session counts.
 */
export function hasChangesOf(head: Written, other: Written): boolean {
  const [{ id, session, sequence }] = writersOf(other);
  const known = writerIn(head, id);
  return known !== undefined && known.sequence >= sequence && (id > 0 || known.session === session);
}
