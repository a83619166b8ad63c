/** Opens a store as a volume, after checking its head's signature and comparing the head with the anchor. */
import { basename, dirname, join, resolve } from 'node:path';
import { fromHex } from '../../encoding/bytes.js';
import type { Secrets } from '../../encryption/keyring.js';
import type { Keys } from '../../encryption/keys.js';
import { isEncrypted, type Head } from '../../format/head.js';
import { isDamage } from '../../store/sqlite/connection.js';
import { Store, type StoreOptions } from '../../store/store.js';
import { readAnchor, type Anchor } from '../../trust/anchor.js';
import { judge, type Candidate, type Verdict } from '../../trust/judge.js';
import { OwnerKey } from '../../trust/owner-key.js';
import { DamageError, UnableError, unless, unlessDamaged } from '../../util/errors.js';
import { canonicalPath } from '../../util/system.js';
import { Volume } from '../volume.js';
import { headToOpen, canBeOpened } from './heads.js';
import { lastOfWriters } from '../head-summary.js';

/**
 * The anchors for a path, both with and without following a final symlink. Otherwise, replacing the store
 * with a symlink would bypass its anchor.
 */
export function anchorsAt(givenPath: string): Anchor[] {
  const absolute = resolve(givenPath);
  const paths = new Set([
    canonicalPath(absolute),
    join(canonicalPath(dirname(absolute)), basename(absolute)),
  ]);
  return [...paths].flatMap((path) => readAnchor(path) ?? []);
}

/** Returns the secrets of an encrypted volume, or undefined to leave the volume locked. */
export type Unlock = (head: Head) => Secrets | undefined | Promise<Secrets | undefined>;

/**
 * Derives an encrypted volume's keys. The keyring holds the owner's key, so a head that anyone else has
 * signed is rejected here, even without an anchor.
 */
export async function keysOf(head: Pick<Head, 'volumeId' | 'publicKey'>, secrets: Secrets): Promise<Keys> {
  if (OwnerKey.import(secrets.ownerKey).publicKey !== head.publicKey) {
    throw new DamageError("the head is signed by another key than the one in the volume's keyring");
  }
  return (await import('../../encryption/keys.js')).deriveKeys(secrets, head.volumeId);
}

export async function unlockedKeys(head: Head, unlock: Unlock | undefined): Promise<Keys | undefined> {
  const secrets = isEncrypted(head) ? await unlock?.(head) : undefined;
  return secrets && keysOf(head, secrets);
}

export async function loadVolume(
  store: Store,
  { unlock, onHead, beforeJudging }: OpenOptions = {},
): Promise<Volume> {
  const head = headToOpen(store);
  const volume = new Volume(store, head, { keys: await unlockedKeys(head, unlock), onHead });
  if (store.mode.fetchesOnDemand && !store.source) {
    throw new UnableError(`${store.path} is a cache, and holds only part of its volume; name the URL`);
  }
  await beforeJudging?.(volume);
  return volume;
}

export function candidateOf(volume: Volume, summary = volume.summary): Candidate {
  const { store, head } = volume;
  return {
    path: store.path,
    summary,
    stampOf: (number) => unlessDamaged(() => volume.versions.stampOf(number) ?? 'absent'),
    lastOf: lastOfWriters(head),
    hasBypassed: ({ session, sequence }) =>
      session !== undefined &&
      unless(isDamage, () => store.lineage.bypasses({ session: fromHex(session), sequence }, head)) === true,
  };
}

export function judgeVolume(volume: Volume, anchors: readonly Anchor[]): Verdict {
  if (!canBeOpened(volume)) {
    throw new DamageError(
      `the newest version in ${volume.path} is damaged; flexfs repair brings back all that can be read, and flexfs trust offers the state before it`,
    );
  }
  return judge(candidateOf(volume), anchors);
}

export interface OpenVolume extends Verdict {
  readonly volume: Volume;
}

export interface OpenOptions {
  /** If false the anchor is not consulted, for a caller that brings its own root. */
  readonly judged?: boolean;
  readonly unlock?: Unlock;
  readonly store?: StoreOptions;
  /** Called after each new head. */
  readonly onHead?: () => void;
  /** Called when the volume is loaded, before its head is compared with the anchor. */
  readonly beforeJudging?: (volume: Volume) => void | Promise<void>;
}

/** Opens a read-only snapshot of a store. */
export async function openToRead(path: string, options: OpenOptions = {}): Promise<OpenVolume> {
  const { judged = true } = options;
  // Read the anchors first. Otherwise a running writer could move the anchor past the snapshot's head.
  const anchors = judged ? anchorsAt(path) : [];
  const store = await Store.openToRead(path, options.store);
  try {
    const volume = await loadVolume(store, options);
    return { volume, ...(judged ? judgeVolume(volume, anchors) : {}) };
  } catch (error) {
    await store.close();
    throw error;
  }
}
