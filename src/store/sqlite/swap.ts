/**
 * Replaces a damaged store with its rebuilt copy. The old file and its WAL must both be moved away, which takes more than one
 * rename. So the copy first gets a name that marks it as complete, and whoever finds that name after a crash finishes the swap.
 */
import * as fs from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { isExpected, unless } from '../../util/errors.js';
import { syncPath } from '../../util/system.js';
import { hasWalData, repairPath } from './file.js';
import { WriterLock } from './lock.js';

/** The start of the names under which a store's damaged files are kept. A file name has at most 255 bytes. */
export function asidePrefix(path: string): string {
  const name = basename(path);
  return join(
    dirname(path),
    `${Buffer.byteLength(name) > 220 ? [...name].slice(0, 50).join('') : name}.damaged-`,
  );
}

function asideName(path: string): string {
  const name = asidePrefix(path) + new Date().toISOString().replace(/\D/g, '').slice(0, 14);
  let free = name;
  for (let count = 2; fs.lstatSync(free, { throwIfNoEntry: false }); count++) free = `${name}-${count}`;
  return free;
}

/** Finds the hard link to the damaged store that an interrupted swap has already made, if there is one. */
function linkedAside(path: string): string | undefined {
  const { ino, nlink } = fs.statSync(path, { bigint: true });
  return (nlink > 1 ? fs.readdirSync(dirname(path)) : [])
    .map((name) => join(dirname(path), name))
    .find((name) => name.startsWith(asidePrefix(path)) && fs.lstatSync(name, { bigint: true }).ino === ino);
}

/** Does the swap. Every step can be repeated after a crash. With hard links, there is a store at `path` at every moment. */
function swap(path: string): string {
  const isThere = fs.existsSync(path);
  const linked = isThere ? linkedAside(path) : undefined;
  const aside = linked ?? asideName(path);
  const isLinked = linked !== undefined || unless(isExpected, () => (fs.linkSync(path, aside), true));
  if (hasWalData(path)) fs.renameSync(`${path}-wal`, `${aside}-wal`);
  for (const end of ['-wal', '-shm']) fs.rmSync(path + end, { force: true });
  if (isThere && !isLinked) fs.renameSync(path, aside);
  syncPath(dirname(path));
  fs.renameSync(repairPath(path, 'complete'), path);
  syncPath(dirname(path));
  return aside;
}

/** Swaps in a closed and synced store, and returns where the old one is kept. The caller holds the writer's lock. */
export function swapIn(path: string): string {
  const rebuilt = repairPath(path, 'building');
  const { mode, uid, gid } = fs.statSync(path);
  unless(isExpected, () => fs.chownSync(rebuilt, uid, gid));
  unless(isExpected, () => fs.chmodSync(rebuilt, mode));
  fs.renameSync(rebuilt, repairPath(path, 'complete'));
  syncPath(dirname(path));
  return swap(path);
}

export function finishSwap(path: string): void {
  if (!fs.existsSync(repairPath(path, 'complete'))) return;
  const lock = WriterLock.take(path);
  try {
    if (fs.existsSync(repairPath(path, 'complete'))) swap(path);
  } finally {
    lock.release();
  }
}
