/** Collects the small files of an import, so that their data is sent and stored in one step. */
import type { PlainFile } from './reader.js';

/** These keep a batch within one round of the work board. */
export const BATCH_BYTES = 1.5 * 2 ** 20;
const BATCH_ENTRIES = 128;
const MOST_FILE_BYTES = 2 ** 19;

export class FileBatch {
  private entries: PlainFile[] = [];
  private readonly buffer = Buffer.allocUnsafeSlow(BATCH_BYTES);
  private used = 0;

  get isEmpty(): boolean {
    return this.entries.length === 0;
  }

  get isFull(): boolean {
    return this.entries.length >= BATCH_ENTRIES || this.used + MOST_FILE_BYTES > BATCH_BYTES;
  }

  /** Where the data of the next entry goes. */
  room(): Uint8Array {
    return this.buffer.subarray(this.used, this.used + MOST_FILE_BYTES);
  }

  /** An entry with no data, such as a folder, keeps its turn among the files. */
  add(entry: PlainFile): void {
    this.entries.push(entry);
    this.used += entry.size;
  }

  /** Empties the batch. `data` has the entries' content side by side, and is valid until the next is read. */
  take(): { entries: PlainFile[]; data: Uint8Array } {
    const { entries, used } = this;
    [this.entries, this.used] = [[], 0];
    return { entries, data: this.buffer.subarray(0, used) };
  }
}
