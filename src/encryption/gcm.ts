/** AES-256-GCM with a random IV of 128 bits, so that no volume can have enough blocks to repeat one. */
import {
  createCipheriv,
  createDecipheriv,
  createSecretKey,
  randomFillSync,
  type KeyObject,
} from 'node:crypto';
import { loadAddon } from '../util/addon.js';

const IV_BYTES = 16;
const TAG_BYTES = 16;
/** How much longer a sealed message is than its plain text. */
export const OVERHEAD_BYTES = IV_BYTES + TAG_BYTES;

const NO_CONTEXT = new Uint8Array(0);

interface GcmAddon {
  makeGcmKey(key: Uint8Array): object | undefined;
  sealGcm(key: object, plain: Uint8Array, sealed: Uint8Array, context: Uint8Array): boolean;
  openGcm(key: object, plain: Uint8Array, sealed: Uint8Array, context: Uint8Array): boolean;
}

const randomness = Buffer.alloc(256 * IV_BYTES);
let used = randomness.length;

function putFreshIv(sealed: Uint8Array): void {
  if (used === randomness.length) {
    randomFillSync(randomness);
    used = 0;
  }
  for (let i = 0; i < IV_BYTES; i++) sealed[i] = randomness[used++];
}

/** A sealed message is the IV, the ciphertext and the authentication tag. `context` is the associated data. */
export class GcmKey {
  private readonly key: KeyObject;
  /** The addon gives the same results, and spares Node's set-up for each message. */
  private readonly fast: { addon: GcmAddon; key: object } | undefined;

  constructor(key: Uint8Array, { isPortable = false } = {}) {
    this.key = createSecretKey(key);
    const addon = isPortable ? undefined : loadAddon<GcmAddon>();
    const handle = addon?.makeGcmKey(key);
    this.fast = addon && handle && { addon, key: handle };
  }

  /** `sealed` is the room for the result, and must be `OVERHEAD_BYTES` longer than `plain`. */
  encrypt(
    plain: Uint8Array,
    context: Uint8Array = NO_CONTEXT,
    sealed: Buffer = Buffer.allocUnsafe(plain.length + OVERHEAD_BYTES),
  ): Buffer {
    putFreshIv(sealed);
    if (this.fast?.addon.sealGcm(this.fast.key, plain, sealed, context)) return sealed;
    const cipher = createCipheriv('aes-256-gcm', this.key, sealed.subarray(0, IV_BYTES), {
      authTagLength: TAG_BYTES,
    });
    sealed.set(cipher.setAAD(context).update(plain), IV_BYTES);
    cipher.final();
    sealed.set(cipher.getAuthTag(), IV_BYTES + plain.length);
    return sealed;
  }

  /** Returns undefined if the key or the context is wrong, or the bytes have been changed. */
  decrypt(sealed: Uint8Array, context: Uint8Array = NO_CONTEXT): Buffer | undefined {
    if (sealed.length < OVERHEAD_BYTES) return undefined;
    if (this.fast) {
      const plain = Buffer.allocUnsafe(sealed.length - OVERHEAD_BYTES);
      return this.fast.addon.openGcm(this.fast.key, plain, sealed, context) ? plain : undefined;
    }
    const cipher = createDecipheriv('aes-256-gcm', this.key, sealed.subarray(0, IV_BYTES), {
      authTagLength: TAG_BYTES,
    });
    cipher.setAAD(context).setAuthTag(sealed.subarray(-TAG_BYTES));
    const plain = cipher.update(sealed.subarray(IV_BYTES, -TAG_BYTES));
    try {
      cipher.final();
      return plain;
    } catch {
      return undefined;
    }
  }
}
