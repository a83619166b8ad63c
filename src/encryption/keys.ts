/** The ciphers and salts that are derived from an encrypted volume's data key. */
import { createHmac, createSecretKey } from 'node:crypto';
import { aessiv } from '@noble/ciphers/aes.js';
import { hkdf } from '@noble/hashes/hkdf.js';
import { sha256 } from '@noble/hashes/sha2.js';
import type { BlockCipher } from '../blocks/block-store.js';
import { hashChunks } from '../blocks/chunk-hashes.js';
import { fromBinary, toBinary, type Binary } from '../encoding/bytes.js';
import type { Cipher } from '../format/cipher.js';
import { BoundedCache } from '../util/bounded-cache.js';
import { DamageError } from '../util/errors.js';
import { GcmKey, OVERHEAD_BYTES } from './gcm.js';
import type { Secrets } from './keyring.js';

export interface Keys {
  readonly secrets: Secrets;
  readonly leaves: Cipher;
  readonly blocks: BlockCipher;
  /**
   * Both salts are secret. Otherwise names could be guessed from their hashes, and known files from their
   * chunk boundaries.
   */
  readonly nameSalt: Binary;
  readonly chunkSalt: Binary;
}

const CACHE_BYTES = 2 ** 21;

/**
 * Encrypts leaves with AES-SIV (RFC 5297), the standard AEAD that needs no nonce. Results are cached in both
 * directions, because a commit reads back much of what it has just encrypted.
 */
class LeafCipher implements Cipher {
  private readonly plain = new BoundedCache<Binary, Binary>(CACHE_BYTES, (text) => 100 + text.length);
  private readonly stored = new BoundedCache<Binary, Binary>(CACHE_BYTES, (text) => 100 + text.length);

  constructor(private readonly key: Uint8Array) {}

  encrypt(plain: Binary): Binary {
    let stored = this.stored.get(plain);
    if (stored === undefined) {
      stored = toBinary(aessiv(this.key).encrypt(fromBinary(plain)));
      this.stored.set(plain, stored);
      this.plain.set(stored, plain);
    }
    return stored;
  }

  decrypt(stored: Binary): Binary {
    let plain = this.plain.get(stored);
    if (plain !== undefined) return plain;
    try {
      plain = toBinary(aessiv(this.key).decrypt(fromBinary(stored)));
    } catch {
      throw new DamageError('a leaf does not decrypt');
    }
    this.plain.set(stored, plain);
    return plain;
  }
}

export function deriveKeys(secrets: Secrets, volumeId: Binary): Keys {
  const derive = (label: string, bytes: number) =>
    hkdf(
      sha256,
      Buffer.from(secrets.dataKey, 'base64'),
      fromBinary(volumeId),
      fromBinary(`flexfs ${label} 1`),
      bytes,
    );
  const blockKey = new GcmKey(derive('blocks', 32));
  const hintBytes = derive('hints', 32);
  const hintKey = createSecretKey(hintBytes);
  return {
    secrets,
    leaves: new LeafCipher(derive('leaves', 64)),
    blocks: {
      overhead: OVERHEAD_BYTES,
      encrypt: (packed, stored) => void blockKey.encrypt(packed, undefined, stored),
      decrypt(stored) {
        const packed = blockKey.decrypt(stored);
        if (!packed) throw new DamageError('a block does not decrypt');
        return packed;
      },
      fingerprint: (plain) => createHmac('sha256', hintKey).update(plain).digest('binary'),
      fingerprintAll: (data, ends) => hashChunks(data, ends, hintBytes),
    },
    nameSalt: toBinary(derive('names', 16)),
    chunkSalt: toBinary(derive('chunks', 16)),
  };
}
