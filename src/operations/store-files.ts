/** What front ends need to know of a store's files, and clearing up after a dead daemon. */
import { existsSync } from 'node:fs';
import type { Head } from '../format/head.js';
import { hasWalData, intentLogPath, walNotice } from '../store/sqlite/file.js';
import { Store } from '../store/store.js';
import { flatten } from '../util/errors.js';
import { checkedHead } from '../volume/opening/open.js';
import { assembleWriter } from './assemble.js';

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

/** Puts all that a dead daemon has left into the store file. Returns a notice if some saves stay outside it. */
export async function gatherSaves(path: string): Promise<string | undefined> {
  return [await gatherIntents(path), await gatherWal(path)].filter(Boolean).join('; ') || undefined;
}

async function gatherIntents(path: string): Promise<string | undefined> {
  if (!existsSync(intentLogPath(path))) return undefined;
  try {
    const writer = await assembleWriter(path, { adopt: false });
    await writer.close();
    return writer.notices.join('; ');
  } catch (error) {
    return flatten(error).message;
  }
}

async function gatherWal(path: string): Promise<string | undefined> {
  if (!hasWalData(path)) return undefined;
  try {
    const store = await Store.openToWrite(path);
    await store.close();
    return store.hasLeftWal ? walNotice(path) : undefined;
  } catch (error) {
    return `${walNotice(path)} (${flatten(error).message})`;
  }
}
