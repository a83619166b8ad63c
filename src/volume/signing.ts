/** Chooses the key with which this machine signs a volume's heads. */
import { toHex } from '../encoding/bytes.js';
import type { Anchor } from '../trust/anchor.js';
import { importedKeys, knownSecret } from '../trust/keys.js';
import { OwnerKey } from '../trust/owner-key.js';
import type { Volume } from './volume.js';
import type { WriterToken } from './writer-token.js';

function keyFrom(secret: string | undefined): OwnerKey | undefined {
  return secret ? OwnerKey.import(secret) : undefined;
}

/** The key that signed a volume's present head, from its keyring or from any anchor on this machine. */
export function ownerKeyOf({ encryption: { keys }, head, signingKey: key }: Volume): OwnerKey | undefined {
  if (key?.publicKey === head.publicKey) return key;
  return keyFrom(
    keys?.secrets.ownerKey ??
      knownSecret({ volumeId: toHex(head.volumeId), publicKey: toHex(head.publicKey) }),
  );
}

/** A cache must keep its remote's key, and an encrypted volume the one in its keyring. */
function canChangeKey({ store, encryption }: Volume): boolean {
  return store.mode.mayChangeKey && !encryption.isSecret;
}

export function importedKeyOf(volume: Volume): OwnerKey | undefined {
  return canChangeKey(volume)
    ? keyFrom(importedKeys(toHex(volume.head.volumeId)).at(0)?.secretKey)
    : undefined;
}

/**
 * The key that will sign the next head. If the owner's key is unknown, that is this machine's own key or,
 * with `mayGenerate`, a new one. The store switches to that key only when something is saved, so reading a
 * store never changes its key.
 */
export function signingKeyOf(
  volume: Volume,
  anchor: Anchor | undefined,
  mayGenerate: boolean,
): OwnerKey | undefined {
  const key = importedKeyOf(volume) ?? ownerKeyOf(volume);
  if (key || !canChangeKey(volume)) return key;
  return keyFrom(anchor?.ownKey ?? anchor?.secretKey) ?? (mayGenerate ? OwnerKey.generate() : undefined);
}

/** The owner's key for a public key in hex, or undefined if this machine does not have it. */
export function keyNamed({ head }: Volume, publicKey: string): OwnerKey | undefined {
  return keyFrom(knownSecret({ volumeId: toHex(head.volumeId), publicKey }));
}

/** Makes `key` the signing key. If another key signed the present head, writes a new head with this one. */
export function signWith(token: WriterToken, key: OwnerKey | undefined): void {
  if (!key) return;
  token.volume.useKey(key);
  if (wouldChangeKey(token.volume)) token.signAgain();
}

/** True if the next head would be signed by another key than the present one. */
export function wouldChangeKey({ signingKey: key, head }: Volume): boolean {
  return key !== undefined && key.publicKey !== head.publicKey;
}

/**
 * The anchor for the present head. It keeps accepting `earlierKeys`, and accepts this machine's key before
 * that has signed any head.
 */
export function anchorFor(volume: Volume, earlierKeys: readonly string[]): Anchor {
  const { signingKey: key, store, summary } = volume;
  const accepted = new Set(earlierKeys);
  accepted.delete(summary.publicKey);
  return {
    ...summary,
    path: store.path,
    secretKey: ownerKeyOf(volume)?.export() ?? '',
    ownKey: wouldChangeKey(volume) ? key?.export() : undefined,
    writesAs: volume.inodes.writer || undefined,
    otherKeys: accepted.size > 0 ? [...accepted] : undefined,
  };
}
