import { allocateShared, copyToShared } from '../../encoding/shared-bytes.js';
import { Writer } from '../../encoding/writer.js';
import type { DataRow } from '../../store/rows.js';
import { writeEntry, type Entry } from './entry.js';

const FIRST_CAPACITY = 2 ** 21;

/** Memory for a batch, which the committer can read without a copy. */
export class SharedWriter extends Writer {
  constructor() {
    super(FIRST_CAPACITY, allocateShared);
  }

  override raw(bytes: Uint8Array): this {
    this.reserve(bytes.length);
    copyToShared(this.buffer as Buffer, this.length, bytes);
    this.length += bytes.length;
    return this;
  }
}

/** The entries that the committer gets in one message. The request thread keeps them until they are in the store. */
export class Batch {
  /** The rows of all the entries, as views of `out`. */
  readonly rows: DataRow[] = [];
  /** The number of saved inodes, which is a measure of the committer's work. */
  inodes = 0;
  /** When the first entry was added, in `performance.now` time. */
  since = Infinity;
  /** True if the committer is to write the path index after this batch. */
  indexed = false;
  private ending: { promise: Promise<void>; end: (error?: Error) => void } | undefined;

  constructor(
    readonly number: number,
    readonly out: Writer,
  ) {}

  get bytes(): number {
    return this.out.length;
  }

  get isAwaited(): boolean {
    return this.ending !== undefined;
  }

  /** Adds an entry, unless `log` throws when it is given the entry's bytes. Returns the copies of its rows. */
  add(entry: Entry, log?: (bytes: Uint8Array) => void): DataRow[] {
    const { out } = this;
    const start = out.length;
    try {
      const copies = writeEntry(out, entry);
      log?.(out.view(start));
      for (const copy of copies) this.rows.push(copy);
      this.inodes += entry.intent?.inodes.length ?? 0;
      if (start === 0) this.since = performance.now();
      return copies;
    } catch (error) {
      out.reset(start);
      throw error;
    }
  }

  askForIndex(): void {
    this.indexed = true;
  }

  /** Resolves when the batch is in the store, and rejects if an attempt to put it there fails. */
  whenCommitted(): Promise<void> {
    if (!this.ending) {
      let end: (error?: Error) => void = () => {};
      const promise = new Promise<void>(
        (resolve, reject) => (end = (error) => (error ? reject(error) : resolve())),
      );
      this.ending = { promise, end };
    }
    return this.ending.promise;
  }

  end(error?: Error): void {
    this.ending?.end(error);
    this.ending = undefined;
  }
}
