/** AES-256-GCM with a random IV of 128 bits, so that no volume can have enough blocks to repeat one. */
import { createCipheriv, createDecipheriv, randomBytes, type CipherKey } from 'node:crypto';

const IV_BYTES = 16;
const TAG_BYTES = 16;

let randomness = Buffer.alloc(0);

function freshIv(): Buffer {
  if (randomness.length === 0) randomness = randomBytes(256 * IV_BYTES);
  const iv = randomness.subarray(0, IV_BYTES);
  randomness = randomness.subarray(IV_BYTES);
  return iv;
}

/** Returns the IV, the ciphertext and the authentication tag, joined. `context` is the associated data. */
export function encrypt(key: CipherKey, plain: Uint8Array, context?: Uint8Array): Buffer {
  const iv = freshIv();
  const cipher = createCipheriv('aes-256-gcm', key, iv, { authTagLength: TAG_BYTES });
  if (context) cipher.setAAD(context);
  return Buffer.concat([iv, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
}

/** Returns undefined if the key or the context is wrong, or the bytes have been changed. */
export function decrypt(key: CipherKey, stored: Uint8Array, context?: Uint8Array): Buffer | undefined {
  if (stored.length < IV_BYTES + TAG_BYTES) return undefined;
  const cipher = createDecipheriv('aes-256-gcm', key, stored.subarray(0, IV_BYTES), {
    authTagLength: TAG_BYTES,
  });
  if (context) cipher.setAAD(context);
  cipher.setAuthTag(stored.subarray(-TAG_BYTES));
  const plain = cipher.update(stored.subarray(IV_BYTES, -TAG_BYTES));
  try {
    cipher.final();
    return plain;
  } catch {
    return undefined;
  }
}
