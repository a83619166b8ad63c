/** Computes block tags: the homomorphic tags that let a proof combine its sampled blocks into one. */
import { createHmac, createSecretKey } from 'node:crypto';
import { type FieldLoops, portableLoops } from '../../audit/field.js';
import { type KeyedHash, TagKey } from '../../audit/tags.js';
import { fromHex, toHex } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { knownSecrets } from '../../trust/keys.js';
import { loadAddon } from '../../util/addon.js';
import { type Job, percent } from '../../util/job.js';
import type { Volume } from '../../volume/volume.js';
import type { WriterToken } from '../../volume/writer-token.js';

const BATCH = 2048;

export function fastestLoops(): FieldLoops {
  const addon = loadAddon<Partial<FieldLoops>>();
  return addon?.addScaled ? (addon as FieldLoops) : portableLoops;
}

const opensslHmac: KeyedHash = (bytes) => {
  const key = createSecretKey(bytes);
  return (message) => createHmac('sha256', key).update(message, 'latin1').digest();
};

/** Derives the key for block tags from the owner's key, so the anchor needs no other secret. */
export function tagKeyOf(owner: { secretKey: string; volumeId: string }): TagKey {
  return new TagKey(Buffer.from(owner.secretKey, 'base64'), fromHex(owner.volumeId), opensslHmac);
}

/** The block tag key with this id, if it can be derived from an owner's key on this machine. */
export function findTagKey(id: number, volumeId?: string): TagKey | undefined {
  return knownSecrets(volumeId)
    .map(tagKeyOf)
    .find((key) => key.id === id);
}

/** The key of a store's block tags, if it can be derived from an owner's key on this machine. */
export function storedTagKey({ store, head }: Volume): TagKey | undefined {
  const { keyId } = store.blockTags;
  return keyId === 0 ? undefined : findTagKey(keyId, toHex(head.volumeId));
}

/**
 * Computes the missing block tags, or with `afresh` all of them. A block tag is bound to the hash of the
 * bytes that were read, so one computed from a corrupt block can never pass for the true block's.
 */
export async function tagBlocks(
  { volume }: WriterToken,
  job: Job,
  key: TagKey,
  afresh: boolean,
): Promise<{ blocks: number; bytes: number }> {
  const { store } = volume;
  const loops = fastestLoops();
  if (afresh || store.blockTags.keyId !== key.id) store.transact(0, () => store.blockTags.restart(key.id));
  const first = Math.max(store.blockTags.next, store.blocks.firstId);
  const end = store.blocks.firstPending;
  const done = { blocks: 0, bytes: 0 };
  let batch: { id: number; tag: Uint8Array }[] = [];
  let id = first;
  job.setProgress(() => `Tagging blocks: ${percent(id - first, end - first)}`);
  for (; id < end; id++) {
    const stored = store.blocks.get(id);
    if (stored) {
      batch.push({ id, tag: key.tag(sha256(stored), stored, loops) });
      done.blocks++;
      done.bytes += stored.length;
    }
    if (batch.length === BATCH || (id === end - 1 && batch.length > 0)) {
      store.transact(32 * batch.length, () => store.blockTags.add(batch));
      batch = [];
    }
    if (job.shouldYield) await job.yield();
  }
  return done;
}
