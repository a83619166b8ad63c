import { hash } from 'node:crypto';
import type { Hasher } from './bytes.js';

/** SHA-256 from OpenSSL, which is several times faster than the verifier's portable one. */
export const sha256: Hasher = (bytes) => hash('sha256', bytes, 'binary');

/** Text is hashed as UTF-8. */
export function sha256Hex(data: Uint8Array | string): string {
  return hash('sha256', data, 'hex');
}
