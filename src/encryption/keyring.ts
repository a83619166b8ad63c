/** The keyring: an encrypted volume's secrets, wrapped by its passphrase. It is stored in the head. */
import { randomBytes, scryptSync } from 'node:crypto';
import { fromBinary, type Binary } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import type { Head } from '../format/head.js';
import { DamageError, UnableError } from '../util/errors.js';
import { GcmKey } from './gcm.js';

/**
 * scrypt's N is 2 to the power `COST`, which takes 128 MiB. The keyring is read before its head is trusted,
 * so `MAX_COST` limits the memory that it can demand to 1 GiB.
 */
const COST = 17;
const MAX_COST = 20;
const SALT_BYTES = 16;
const KEY_BYTES = 32;

/**
 * Both keys are in base64. The owner's signing key is included, so another machine needs only the passphrase.
 */
export interface Secrets {
  readonly dataKey: string;
  readonly ownerKey: string;
}

export function newSecrets(ownerKey: string): Secrets {
  return { dataKey: randomBytes(KEY_BYTES).toString('base64'), ownerKey };
}

/**
 * Derives a key from a passphrase. The passphrase is normalized first, because keyboards and systems differ
 * in how they encode an accented letter.
 */
function stretch(passphrase: string, salt: Uint8Array, cost: number): Buffer {
  return scryptSync(passphrase.normalize('NFC'), salt, KEY_BYTES, {
    N: 2 ** cost,
    r: 8,
    p: 1,
    maxmem: 2 ** 31,
  });
}

export function wrapSecrets(secrets: Secrets, passphrase: string, volumeId: Binary): Binary {
  const salt = randomBytes(SALT_BYTES);
  const plain = Buffer.concat([secrets.dataKey, secrets.ownerKey].map((key) => Buffer.from(key, 'base64')));
  const wrapped = new GcmKey(stretch(passphrase, salt, COST)).encrypt(plain, fromBinary(volumeId));
  return new Writer().byte(COST).raw(salt).raw(wrapped).toBinary();
}

export function unwrapSecrets(head: Pick<Head, 'keyring' | 'volumeId'>, passphrase: string): Secrets {
  const input = Reader.of(head.keyring);
  const cost = input.byte();
  if (cost < 1 || cost > MAX_COST) throw new DamageError('the keyring is damaged');
  const key = stretch(passphrase, input.raw(SALT_BYTES), cost);
  const plain = new GcmKey(key).decrypt(input.raw(input.remaining), fromBinary(head.volumeId));
  if (!plain) throw new UnableError('the passphrase is wrong for this volume; nothing was changed');
  return { dataKey: plain.toString('base64', 0, KEY_BYTES), ownerKey: plain.toString('base64', KEY_BYTES) };
}
