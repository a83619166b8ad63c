/** The memory of an `IdCounter`, which can be sent to another thread. */
export type IdCell = BigInt64Array;

/** Hands out increasing ids. Two threads that share the cell never get the same one. */
export class IdCounter {
  constructor(readonly cell: IdCell = new BigInt64Array(new SharedArrayBuffer(8))) {}

  get next(): number {
    return Number(Atomics.load(this.cell, 0));
  }

  take(): number {
    return Number(Atomics.add(this.cell, 0, 1n));
  }

  /** Skips the ids below `id`. If there are any to skip, no other thread may be taking ids. */
  skipTo(id: number): void {
    if (id > this.next) Atomics.store(this.cell, 0, BigInt(id));
  }
}
