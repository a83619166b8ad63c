/** Collects the small files of an import, so that their data is stored in one step. */
import { withContent, type Inode } from '../format/inode.js';
import { storeFiles } from '../volume/file-writer.js';
import type { Path } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import type { PlainFile } from './reader.js';

/** These keep a batch within one round of the work board. */
const BATCH_BYTES = 1.5 * 2 ** 20;
const BATCH_ENTRIES = 128;
const MOST_FILE_BYTES = 2 ** 19;

export class FileBatch {
  private entries: PlainFile[] = [];
  private buffer: Buffer;
  private used = 0;

  constructor(private readonly volume: Volume) {
    this.buffer = volume.files.pool.take(BATCH_BYTES);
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

  /** Empties the batch, and returns its entries with their content. */
  store(): { path: Path; inode: Inode }[] {
    const { volume, entries, buffer, used } = this;
    this.entries = [];
    if (used === 0) return entries;
    const { pool, blocks } = volume.files;
    const lists = storeFiles(
      volume.files,
      volume.output(),
      buffer.subarray(0, used),
      entries.map(({ size }) => size),
    );
    pool.retire(buffer, blocks.tables.blocks.whenReleased());
    [this.buffer, this.used] = [pool.take(BATCH_BYTES), 0];
    return entries.map(({ path, inode }, index) => ({ path, inode: withContent(inode, lists[index]) }));
  }
}
