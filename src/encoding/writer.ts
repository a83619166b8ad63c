import { allocate, toBinary, type Binary } from './bytes.js';

/** Appends values to a growing buffer. `Reader` is its inverse. */
export class Writer {
  length = 0;
  protected buffer: Uint8Array;

  constructor(
    capacity = 256,
    private readonly allocator = allocate,
  ) {
    this.buffer = allocator(capacity);
  }

  /** Drops all but the first `length` bytes. */
  reset(length = 0): this {
    this.length = length;
    return this;
  }

  byte(value: number): this {
    this.reserve(1);
    this.buffer[this.length++] = value;
    return this;
  }

  uint32(value: number): this {
    this.reserve(4);
    const { buffer, length } = this;
    buffer[length] = value >>> 24;
    buffer[length + 1] = value >>> 16;
    buffer[length + 2] = value >>> 8;
    buffer[length + 3] = value;
    this.length += 4;
    return this;
  }

  /** LEB128, for whole numbers from 0 to 2^53 - 1. */
  uint(value: number): this {
    if (!(value >= 0 && value <= Number.MAX_SAFE_INTEGER)) throw new RangeError(`cannot encode ${value}`);
    this.reserve(8);
    const { buffer } = this;
    let at = this.length;
    while (value > 0x7fffffff) {
      buffer[at++] = (value % 128) | 128;
      value = Math.floor(value / 128);
    }
    for (; value > 127; value >>>= 7) buffer[at++] = value | 128;
    buffer[at++] = value;
    this.length = at;
    return this;
  }

  /** Zigzag, for whole numbers of either sign below 2^52. */
  int(value: number): this {
    return this.uint(value < 0 ? -2 * value - 1 : 2 * value);
  }

  /** Writes bytes with no length prefix. The reader must know the length. */
  fixed(text: Binary): this {
    const count = text.length;
    this.reserve(count);
    const { buffer, length } = this;
    for (let i = 0; i < count; i++) buffer[length + i] = text.charCodeAt(i);
    this.length += count;
    return this;
  }

  /** Writes a length, and then the bytes. */
  binary(text: Binary): this {
    return this.uint(text.length).fixed(text);
  }

  raw(bytes: Uint8Array): this {
    this.reserve(bytes.length);
    this.buffer.set(bytes, this.length);
    this.length += bytes.length;
    return this;
  }

  /** A count, then each item. */
  list<T>(items: readonly T[], write: (item: T) => void): this {
    this.uint(items.length);
    for (const item of items) write(item);
    return this;
  }

  /** A view of the bytes written so far. It is valid until the next write. */
  view(start = 0): Uint8Array {
    return this.buffer.subarray(start, this.length);
  }

  toBinary(): Binary {
    return toBinary(this.buffer, 0, this.length);
  }

  /** Makes room for this many more bytes. */
  reserve(count: number): void {
    if (this.length + count <= this.buffer.length) return;
    const larger = this.allocator(Math.max(2 * this.buffer.length, this.length + count));
    larger.set(this.view());
    this.buffer = larger;
  }
}
