import type { BlockCipher } from '../blocks/block-store.js';
import type { Binary } from '../encoding/bytes.js';
import type { Keys } from '../encryption/keys.js';
import { CLEAR, LOCKED, refuseLocked, type Cipher } from '../format/cipher.js';
import { isEncrypted, type Head } from '../format/head.js';

/**
 * Everything that differs between a plain volume, an encrypted one that is open with its keys, and a locked
 * one (encrypted, and open without keys).
 */
export interface Encryption {
  /** True if names and content are secret, so they must stay out of logs and of proofs for others. */
  readonly isSecret: boolean;
  /**
   * True if names, content, times and sizes can be read. A locked volume can still be audited, copied and
   * garbage-collected.
   */
  readonly isReadable: boolean;
  readonly keys?: Keys;
  readonly leaves: Cipher;
  /** The cipher of the branch names in the head. In a locked volume, branches go by their encrypted names. */
  readonly head: Cipher;
  /** The cipher that a reader without any key uses in place of `leaves`. */
  readonly publicLeaves: Cipher;
  readonly blocks?: BlockCipher;
  readonly nameSalt: Binary;
  readonly chunkSalt: Binary;
}

/** The only function that distinguishes plain, unlocked and locked volumes. */
export function encryptionOf(head: Head, keys: Keys | undefined): Encryption {
  if (keys)
    return { ...keys, keys, isSecret: true, isReadable: true, head: keys.leaves, publicLeaves: LOCKED };
  if (!isEncrypted(head)) {
    const ciphers = { leaves: CLEAR, head: CLEAR, publicLeaves: CLEAR };
    return { ...ciphers, isSecret: false, isReadable: true, nameSalt: head.salt, chunkSalt: '' };
  }
  return {
    isSecret: true,
    isReadable: false,
    leaves: LOCKED,
    head: CLEAR,
    publicLeaves: LOCKED,
    blocks: {
      overhead: 0,
      encrypt: refuseLocked,
      decrypt: refuseLocked,
      fingerprint: refuseLocked,
      fingerprintAll: refuseLocked,
    },
    nameSalt: '',
    chunkSalt: '',
  };
}
