import { HASH_BYTES, toBinary, type Hash } from '../encoding/bytes.js';
import { loadAddon } from '../util/addon.js';

const addon = loadAddon<{
  hashChunks?: (data: Uint8Array, ends: Uint32Array, hashes: Uint8Array, key?: Uint8Array) => boolean;
}>();

/**
 * The SHA-256 of each chunk of `data`, or with `key` its HMAC-SHA-256, from the addon, which hashes two chunks at a time. Undefined without the addon,
 * and for a single chunk, which would gain nothing.
 */
export function hashChunks(data: Uint8Array, ends: readonly number[], key?: Uint8Array): Hash[] | undefined {
  if (ends.length < 2) return undefined;
  const hashes = Buffer.allocUnsafe(HASH_BYTES * ends.length);
  if (!addon?.hashChunks?.(data, Uint32Array.from(ends), hashes, key)) return undefined;
  return ends.map((_, index) => toBinary(hashes, HASH_BYTES * index, HASH_BYTES * (index + 1)));
}
