/** Which keys this machine has for a volume, and whose signatures it accepts. Public keys are in hex. */
import { toHex } from '../encoding/bytes.js';
import { allAnchors, type Anchor, type HeadSummary } from './anchor.js';
import { OwnerKey } from './owner-key.js';

type Signer = Pick<HeadSummary, 'volumeId' | 'publicKey'>;

export function publicKeyOf(secret: string): string {
  return toHex(OwnerKey.import(secret).publicKey);
}

function anchorsOf(volumeId: string): Anchor[] {
  return allAnchors().flatMap(({ anchor }) => (anchor.volumeId === volumeId ? anchor : []));
}

/** The keys that `key import` has saved for a volume, latest first. */
export function importedKeys(volumeId: string): Anchor[] {
  return anchorsOf(volumeId)
    .filter(({ importedAt }) => importedAt)
    .sort((a, b) => (b.importedAt as number) - (a.importedAt as number));
}

/** The public keys that have signed the heads which this anchor has recorded. */
export function signersOf({ publicKey, otherKeys = [] }: Anchor): string[] {
  return [publicKey, ...otherKeys];
}

/**
 * The public keys whose heads an anchor accepts. That includes this machine's own key, even before it has
 * signed a head.
 */
export function keysAcceptedBy(anchor: Anchor): string[] {
  return [...signersOf(anchor), ...(anchor.ownKey ? [publicKeyOf(anchor.ownKey)] : [])];
}

/** Every secret key that an anchor here holds: for one volume, or for all. */
export function knownSecrets(volumeId?: string): { volumeId: string; secretKey: string }[] {
  return (volumeId === undefined ? allAnchors().map(({ anchor }) => anchor) : anchorsOf(volumeId)).flatMap(
    (anchor) =>
      [anchor.secretKey, anchor.ownKey].flatMap((secretKey) =>
        secretKey ? { volumeId: anchor.volumeId, secretKey } : [],
      ),
  );
}

/** The secret half of a head's key, if any anchor on this machine has it. */
export function knownSecret({ volumeId, publicKey }: Signer): string | undefined {
  for (const anchor of anchorsOf(volumeId)) {
    if (anchor.publicKey === publicKey && anchor.secretKey) return anchor.secretKey;
    if (anchor.ownKey && publicKeyOf(anchor.ownKey) === publicKey) return anchor.ownKey;
  }
  return undefined;
}

/** The secret keys on this machine that have signed heads of a volume. */
export function keysInUse(volumeId: string): string[] {
  const signers = new Set(anchorsOf(volumeId).flatMap(signersOf));
  return [...signers].flatMap((publicKey) => knownSecret({ volumeId, publicKey }) ?? []);
}
