/** Opens a store as a volume, once its head has passed the signature check and the anchor. */
import { realpathSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { DamageError, messageOf, unlessDamaged } from '../errors.js';
import { decodeHead, type Head } from '../format/head.js';
import { Store } from '../store/store.js';
import { readAnchor, type Anchor } from '../trust/anchor.js';
import { judge, type Verdict } from '../trust/judge.js';
import { isSignedBy } from '../trust/owner-key.js';
import { canBeOpened } from './salvage.js';
import { Volume } from './volume.js';

/** An absolute path with the symlinks resolved in as much of it as can be reached. */
export function canonicalPath(path: string): string {
  const absolute = resolve(path);
  try {
    return realpathSync.native(absolute);
  } catch {
    return join(canonicalPath(dirname(absolute)), basename(absolute));
  }
}

/** The name as given counts too, or swapping the store for a symlink would slip past its anchor. */
export function anchorsAt(givenPath: string): Anchor[] {
  const absolute = resolve(givenPath);
  const paths = new Set([
    canonicalPath(absolute),
    join(canonicalPath(dirname(absolute)), basename(absolute)),
  ]);
  return [...paths].flatMap((path) => readAnchor(path) ?? []);
}

export function loadVolume(store: Store): Volume {
  const signed = store.readHead();
  let head: Head;
  try {
    head = decodeHead(signed);
  } catch (error) {
    throw new DamageError(`the head of ${store.path} is damaged: ${messageOf(error)}`);
  }
  if (!isSignedBy(head.publicKey, signed))
    throw new DamageError(`the head of ${store.path} has a bad signature`);
  return new Volume(store, head);
}

export function judgeVolume(volume: Volume, anchors: readonly Anchor[]): Verdict {
  if (!canBeOpened(volume)) {
    throw new DamageError(
      `the newest version in ${volume.store.path} is damaged; flexfs trust offers the state before it`,
    );
  }
  const timeOf = (number: number) => unlessDamaged(() => volume.versions.find(number))?.time;
  return judge({ path: volume.store.path, mark: volume.mark, timeOf }, anchors);
}

export interface OpenVolume extends Verdict {
  readonly volume: Volume;
}

/** Opens a snapshot. With `judged` false the anchor is not consulted, for a caller that brings its own root. */
export async function openToRead(path: string, judged = true): Promise<OpenVolume> {
  // A live writer's anchor may pass any snapshot taken before it is read.
  const anchors = judged ? anchorsAt(path) : [];
  const store = await Store.openToRead(path);
  try {
    const volume = loadVolume(store);
    return { volume, ...(judged ? judgeVolume(volume, anchors) : {}) };
  } catch (error) {
    await store.close();
    throw error;
  }
}
