/** Recognizes SQLite databases, which are corrupt with the journal of another state. */

import { type Inode, isFile } from '../format/inode.js';
import { unlessDamaged } from '../util/errors.js';
import type { ReadableVolume } from './interfaces.js';

export const SQLITE_MAGIC = 'SQLite format 3\0';

export const SQLITE_JOURNALS = ['-wal', '-journal'];

export function isDatabase({ files }: ReadableVolume, inode: Inode | undefined): boolean {
  const start =
    inode && isFile(inode) && unlessDamaged(() => files.bytes(inode.content, 0, SQLITE_MAGIC.length));
  return start ? start.toString('latin1') === SQLITE_MAGIC : false;
}
