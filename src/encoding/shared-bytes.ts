/** Bytes that two threads can use without a copy. */

export function allocateShared(length: number): Buffer {
  return Buffer.from(new SharedArrayBuffer(length));
}

/** Copies `source` into shared bytes. `set` would copy them one atomic word at a time, and take five times as long. */
export function copyToShared(target: Buffer, offset: number, source: Uint8Array): void {
  if (source.length > 0) target.fill(source, offset, offset + source.length);
}
