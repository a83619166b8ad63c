/**
 * Keeps inode numbers unique across a crash. A file handle holds an inode number, and outlives the daemon at an NFS
 * client. If a crash lost that file and its number were given out again, the handle would lead to another file.
 */
import { rmSync } from 'node:fs';
import { toHex } from '../encoding/bytes.js';
import { readStateFile, stateFile, writeStateFile } from '../util/state-directory.js';
import { Volume } from '../volume/volume.js';
import { writerOfInode, nextInodeOf } from '../format/writers.js';

/** More files than a mount can create in the seconds that a power cut may lose. */
const MARGIN = 2 ** 17;

/** Skips the numbers that a crashed mount may have given out. Resolves to the function to call after a clean unmount. */
export async function guardInodeNumbers(volume: Volume): Promise<() => void> {
  const file = stateFile(volume.path, 'mounted');
  const volumeId = toHex(volume.head.volumeId);
  const left = readStateFile<{ volumeId: string; nextInode: number }>(file);
  const { inodes } = volume;
  const given = left?.volumeId === volumeId ? left.nextInode || 0 : undefined;
  if (given !== undefined)
    inodes.skipTo(Math.max(writerOfInode(given) === inodes.writer ? given : 0, inodes.next) + MARGIN);
  const nextInode = inodes.next;
  // A full disk must not keep the store from being mounted.
  await writeStateFile(file, { volumeId, nextInode }).catch(() => {});
  return () => {
    if (nextInodeOf(volume.head, writerOfInode(nextInode)) >= nextInode) rmSync(file, { force: true });
  };
}
