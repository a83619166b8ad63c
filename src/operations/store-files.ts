/** What front ends need to know of a store file without opening its volume. */
import type { Head } from '../format/head.js';
import { hasWalData, walNotice } from '../store/sqlite/file.js';
import { Store } from '../store/store.js';
import { flatten } from '../util/errors.js';
import { checkedHead } from '../volume/opening/open.js';

export { checkFreePath, checkStoreFile } from '../store/sqlite/file.js';

/** The store's head. Its signature is checked, but it is not compared with the anchor. */
export async function peekAtHead(path: string): Promise<Head> {
  const store = await Store.openToRead(path);
  try {
    return checkedHead(store.readHead(), path);
  } finally {
    await store.close();
  }
}

/** Returns a notice if some saves are only in the WAL, and otherwise undefined. */
export function noticeOfWal(path: string): string | undefined {
  return hasWalData(path) ? walNotice(path) : undefined;
}

/** Checkpoints the WAL that a dead daemon has left. Returns a notice if some data stays in the WAL. */
export async function gatherWal(path: string): Promise<string | undefined> {
  if (!hasWalData(path)) return undefined;
  try {
    const store = await Store.openToWrite(path);
    await store.close();
    return store.hasLeftWal ? walNotice(path) : undefined;
  } catch (error) {
    return `${walNotice(path)} (${flatten(error).message})`;
  }
}
