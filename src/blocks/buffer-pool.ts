const BUFFER_BYTES = 2.25 * 2 ** 20;
const MIN_BYTES = 2 ** 17;
const MAX_BUFFERS = 4;
/** Small buffers are cut from slabs, since allocating one takes longer than filling it. */
const SLAB_BYTES = 2 ** 16;

/**
 * Reuses buffers for large writes. Fresh memory costs a page fault every 4 KiB, and a garbage collection soon
 * after.
 */
export class BufferPool {
  private readonly retired: { buffer: Buffer; isFree: () => boolean }[] = [];

  private slab = Buffer.alloc(0);
  private slabUsed = SLAB_BYTES;

  /** Returns a buffer of at least `size` bytes. */
  take(size: number): Buffer {
    if (size <= SLAB_BYTES / 4) {
      if (this.slabUsed + size > SLAB_BYTES)
        [this.slab, this.slabUsed] = [Buffer.allocUnsafeSlow(SLAB_BYTES), 0];
      return this.slab.subarray(this.slabUsed, (this.slabUsed += size));
    }
    if (size < MIN_BYTES || size > BUFFER_BYTES) return Buffer.allocUnsafe(size);
    const index = this.retired.findIndex(({ isFree }) => isFree());
    return index < 0 ? Buffer.allocUnsafeSlow(BUFFER_BYTES) : this.retired.splice(index, 1)[0].buffer;
  }

  /** Gives a buffer back to the pool. It is reused only once `isFree` says that nothing refers to it. */
  retire(buffer: Buffer, isFree: () => boolean): void {
    if (buffer.length === BUFFER_BYTES && this.retired.length < MAX_BUFFERS)
      this.retired.push({ buffer, isFree });
  }
}
