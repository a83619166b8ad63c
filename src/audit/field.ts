/**
 * The arithmetic of block tags: modulo the prime 2^127 - 1, on blocks cut into sectors of 15 bytes. All
 * numbers are little-endian.
 */

export const PRIME = 2n ** 127n - 1n;
const SECTOR_BYTES = 15;
export const ELEMENT_BYTES = 16;

export function sectorsIn(bytes: number): number {
  return Math.ceil(bytes / SECTOR_BYTES);
}

export function readNumber(bytes: Uint8Array, start = 0, length = bytes.length): bigint {
  let value = 0n;
  for (let end = Math.min(bytes.length, start + length); end > start;) {
    let part = 0;
    const count = Math.min(6, end - start);
    for (let i = 0; i < count; i++) part = part * 256 + bytes[--end];
    value = (value << BigInt(8 * count)) | BigInt(part);
  }
  return value;
}

export function elementAt(elements: Uint8Array, index: number): bigint {
  return readNumber(elements, index * ELEMENT_BYTES, ELEMENT_BYTES);
}

export function setElement(elements: Uint8Array, index: number, value: bigint): Uint8Array {
  const view = new DataView(elements.buffer, elements.byteOffset + index * ELEMENT_BYTES, ELEMENT_BYTES);
  view.setBigUint64(0, value, true);
  view.setBigUint64(8, value >> 64n, true);
  return elements;
}

export function toElement(value: bigint): Uint8Array {
  return setElement(new Uint8Array(ELEMENT_BYTES), 0, value % PRIME);
}

/** The two loops that read every byte of a block. The addon has faster versions in native/field.c. */
export interface FieldLoops {
  /** Adds to the element `sum` each sector of `block` times its element of `weights`. */
  addWeighted(sum: Uint8Array, weights: Uint8Array, block: Uint8Array): void;
  /** Adds to each element of `sums` its sector of `block` times the element `factor`. */
  addScaled(sums: Uint8Array, factor: Uint8Array, block: Uint8Array): void;
}

export const portableLoops: FieldLoops = {
  addWeighted(sum, weights, block) {
    let total = elementAt(sum, 0);
    for (let i = 0; i < sectorsIn(block.length); i++) {
      total += elementAt(weights, i) * readNumber(block, i * SECTOR_BYTES, SECTOR_BYTES);
    }
    setElement(sum, 0, total % PRIME);
  },

  addScaled(sums, factor, block) {
    const scale = elementAt(factor, 0);
    for (let i = 0; i < sectorsIn(block.length); i++) {
      setElement(
        sums,
        i,
        (elementAt(sums, i) + scale * readNumber(block, i * SECTOR_BYTES, SECTOR_BYTES)) % PRIME,
      );
    }
  },
};
