import type { BufferPool } from './buffer-pool.js';

/** A run of written bytes in a buffer that may have room to grow. */
class Extent {
  length = 0;
  buffer: Buffer;

  constructor(
    readonly start: number,
    capacity: number,
    private readonly pool: BufferPool,
  ) {
    this.buffer = pool.take(capacity);
  }

  get end(): number {
    return this.start + this.length;
  }

  get data(): Buffer {
    return this.buffer.subarray(0, this.length);
  }

  /** Writes at the file offset `offset`, which must lie from `start` to `end`. */
  write(offset: number, data: Uint8Array): void {
    const length = Math.max(this.length, offset - this.start + data.length);
    if (length > this.buffer.length) {
      const larger = this.pool.take(Math.max(length, 2 * this.buffer.length));
      larger.set(this.data);
      this.pool.retire(this.buffer, () => true);
      this.buffer = larger;
    }
    this.buffer.set(data, offset - this.start);
    this.length = length;
  }
}

/** Writes to one file that are not in its list yet, as sorted extents that do not overlap. */
export class PendingWrites {
  bytes = 0;
  readonly extents: Extent[] = [];

  constructor(private readonly pool: BufferPool) {}

  /** Buffers a copy of `data`, so the caller may reuse it. */
  write(offset: number, data: Uint8Array): void {
    const { extents } = this;
    let index = extents.findLastIndex((extent) => extent.start <= offset);
    if (data.length === 0) return;
    if (index < 0 || extents[index].end < offset)
      extents.splice(++index, 0, new Extent(offset, data.length, this.pool));
    for (let done = 0; done < data.length; index++) {
      const extent = extents[index];
      const count = Math.min(data.length, (extents.at(index + 1)?.start ?? Infinity) - offset) - done;
      this.bytes -= extent.length;
      extent.write(offset + done, count === data.length ? data : data.subarray(done, done + count));
      this.bytes += extent.length;
      done += count;
    }
  }

  overlaps(from: number, to: number): boolean {
    return this.extents.some((extent) => extent.start < to && extent.end > from);
  }

  /** Copies what is pending onto `target`, which holds the file from `offset` on. */
  overlay(target: Uint8Array, offset: number): void {
    for (const { start, end, data } of this.extents) {
      if (start >= offset + target.length || end <= offset) continue;
      data.copy(target, Math.max(0, start - offset), Math.max(0, offset - start));
    }
  }

  /** The extents joined into runs of adjoining bytes. */
  runs(): { start: number; data: Uint8Array }[] {
    const groups: Extent[][] = [];
    for (const extent of this.extents) {
      const group = groups.at(-1);
      if (group?.at(-1)?.end === extent.start) group.push(extent);
      else groups.push([extent]);
    }
    return groups.map((group) => ({
      start: group[0].start,
      data: group.length === 1 ? group[0].data : Buffer.concat(group.map((extent) => extent.data)),
    }));
  }
}
