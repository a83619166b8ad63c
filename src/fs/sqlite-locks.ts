/** Detects a SQLite transaction that could not be rolled back, because its journal mode (MEMORY or OFF) keeps no journal on disk. */
import { readFileSync } from 'node:fs';
import { rankOf } from '../flexlist/node.js';
import { isExpected, isUnreadable, unless } from '../util/errors.js';
import { SQLITE_JOURNALS, SQLITE_MAGIC } from '../volume/sqlite-files.js';
import type { LiveInode } from './live-inode.js';
import type { LiveTree } from './live-tree.js';

/** SQLite writes to a database only while it has a write lock on the bytes that end here. */
const LAST_LOCKED_BYTE = 0x40000000 + 511;

/**
 * True if SQLite's write lock is held. FUSE locks stay in the kernel, so this reads /proc/locks. It compares only the inode
 * number and not the device, because a false match merely delays a save.
 */
function isLocked({ number }: LiveInode): boolean {
  const locks = unless(isExpected, () => readFileSync('/proc/locks', 'latin1')) ?? '';
  return new RegExp(`^\\d+: \\w+ +\\w+ +WRITE \\S+ \\w+:\\w+:${number} \\d+ ${LAST_LOCKED_BYTE}$`, 'm').test(
    locks,
  );
}

/** True if the file as it is now holds part of a transaction, with nothing beside it to roll that back. */
export function isMidTransaction(tree: LiveTree, inode: LiveInode): boolean {
  const { unsaved, places } = inode;
  if (!unsaved || places.length === 0) return false;
  const [{ parent, name }] = places;
  const check = () => {
    const folder = tree.get(parent);
    if (SQLITE_JOURNALS.some((end) => tree.volume.names.findInFolder(folder, name + end))) return false;
    const start = Buffer.concat(unsaved.writer.read(0, SQLITE_MAGIC.length)).toString('latin1');
    // The first page of a new database is written last, when its first transaction ends.
    return (
      (start === SQLITE_MAGIC || (rankOf(inode.content) === 0 && /^\0+$/.test(start))) && isLocked(inode)
    );
  };
  return unless(isUnreadable, check) ?? false;
}
