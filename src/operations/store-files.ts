/** What front ends need to know of a store's files, and clearing up after a dead daemon. */
import { existsSync, readdirSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { Head } from '../format/head.js';
import { withRepairAdvice } from '../store/faults.js';
import { hasWalData, intentLogPath, walNotice } from '../store/sqlite/file.js';
import { StoreBusyError, WriterLock } from '../store/sqlite/lock.js';
import { ForeignSchemaError } from '../store/sqlite/schema.js';
import { asidePrefix } from '../store/sqlite/swap.js';
import { Store } from '../store/store.js';
import { UntrustedError } from '../trust/judge.js';
import { DamageError, flatten, isExpected, unless } from '../util/errors.js';
import { bestHead } from '../volume/opening/heads.js';
import { assembleWriter } from './assemble.js';

export { checkFreePath } from '../store/sqlite/file.js';
export { checkStoreFile } from '../store/sqlite/header.js';

/** The store's head. Its signature is checked, but it is not compared with the anchor. */
export async function peekAtHead(path: string): Promise<Head> {
  let store: Store | undefined;
  try {
    return bestHead((store = await Store.openToRead(path, { rescue: {} }))).head;
  } catch (error) {
    throw withRepairAdvice(error, path);
  } finally {
    await store?.close();
  }
}

/** True if a store could not be opened for writing because of damage, which a reader may be able to work around. */
export function isUnwritable(error: unknown): boolean {
  return (
    error instanceof DamageError && !(error instanceof UntrustedError || error instanceof ForeignSchemaError)
  );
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

/** The earlier copies of a store that a repair or a merge has kept beside it. */
export function keptCopiesOf(path: string): string[] {
  const names = unless(isExpected, () => readdirSync(dirname(path))) ?? [];
  const isKept = (name: string) =>
    [basename(asidePrefix(path)), `${basename(path)}.before-merge`].some((start) => name.startsWith(start));
  return names.filter(isKept).map((name) => join(dirname(path), name));
}

/** True while a store has a writer. */
export function hasWriter(store: string): boolean {
  try {
    WriterLock.take(store).release();
    return false;
  } catch (error) {
    return error instanceof StoreBusyError;
  }
}
