import { DamageError } from '../util/errors.js';
import { fromBinary, toBinary, type Binary } from './bytes.js';

/**
 * Reads what `Writer` wrote. The input is untrusted, so each value has only one valid encoding, and every
 * length is checked against the bytes that remain.
 */
export class Reader {
  private readonly start: number;

  /**
   * A caller that already has the bytes from `position` on as a string may pass them as `text`. Slicing that
   * string is cheaper than converting bytes.
   */
  constructor(
    private readonly bytes: Uint8Array,
    public position = 0,
    private readonly text?: Binary,
  ) {
    this.start = position;
  }

  static of(text: Binary): Reader {
    return new Reader(fromBinary(text), 0, text);
  }

  get remaining(): number {
    return this.bytes.length - this.position;
  }

  byte(): number {
    return this.bytes[this.take(1)];
  }

  uint32(): number {
    const { bytes } = this;
    const at = this.take(4);
    return ((bytes[at] << 24) | (bytes[at + 1] << 16) | (bytes[at + 2] << 8) | bytes[at + 3]) >>> 0;
  }

  uint(): number {
    let value = 0;
    for (let scale = 1, count = 0; count < 8; scale *= 128, count++) {
      const byte = this.byte();
      value += (byte & 127) * scale;
      if (byte < 128) {
        if ((byte === 0 && count > 0) || value > Number.MAX_SAFE_INTEGER) break;
        // The `| 0` lets V8 store the usual, small value unboxed.
        return value <= 0x7fffffff ? value | 0 : value;
      }
    }
    throw new DamageError('a number is malformed');
  }

  int(): number {
    const value = this.uint();
    return value % 2 === 1 ? -(value + 1) / 2 : value / 2;
  }

  fixed(count: number): Binary {
    if (count === 0) return '';
    const at = this.take(count);
    return (
      this.text?.slice(at - this.start, this.position - this.start) ?? toBinary(this.bytes, at, at + count)
    );
  }

  binary(): Binary {
    return this.fixed(this.uint());
  }

  raw(count: number): Uint8Array {
    const at = this.take(count);
    return this.bytes.subarray(at, at + count);
  }

  /**
   * Reads a count and that many items. `read` must consume at least one byte, so that the size of the input
   * bounds the list whatever the count claims.
   */
  list<T>(read: () => T): T[] {
    const items: T[] = [];
    for (let count = this.uint(); count > 0; count--) items.push(read());
    return items;
  }

  end(): void {
    if (this.remaining !== 0) throw new DamageError('there are extra bytes at the end');
  }

  private take(count: number): number {
    const at = this.position;
    if (count > this.bytes.length - at) throw new DamageError('the data ends early');
    this.position = at + count;
    return at;
  }
}
