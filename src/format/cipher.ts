import type { Binary } from '../encoding/bytes.js';
import type { NodeSource } from '../flexlist/node.js';
import { UnableError } from '../util/errors.js';

/** Encrypts the data of leaves. It must be deterministic, or equal trees would have different hashes. */
export interface Cipher {
  encrypt(plain: Binary): Binary;
  decrypt(stored: Binary): Binary;
}

export interface LeafSource extends NodeSource {
  readonly cipher: Cipher;
}

/** For a volume that is not encrypted. */
export const CLEAR: Cipher = { encrypt: (plain) => plain, decrypt: (stored) => stored };

export function refuseLocked(): never {
  throw new UnableError('the volume is encrypted, and this needs its passphrase');
}

/** For an encrypted volume that is open without its key. Its lists can be walked, but not read or changed. */
export const LOCKED: Cipher = { encrypt: refuseLocked, decrypt: refuseLocked };
