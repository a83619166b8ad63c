import { FileEditor, type NodeSink } from '../blocks/file-editor.js';
import type { FileLists } from '../blocks/file-lists.js';
import type { List } from '../flexlist/node.js';

/** Where a file writer puts what it cannot keep in memory. */
export interface WriterOutput extends NodeSink {
  /** Throws unless the disk has room for this many more bytes. */
  claim(bytes: number): void;
  /** Writes the blocks and nodes that are pending, if there are many. */
  stream(): void;
}

/**
 * Puts bytes into a file of a volume. Each write first claims room on the disk, then moves
 * earlier writes out of memory, and only then takes the new bytes. So a write that fails has changed nothing,
 * a write that succeeds can be committed, and memory stays bounded.
 */
export class FileWriter extends FileEditor {
  constructor(
    lists: FileLists,
    private readonly output: WriterOutput,
    list: List,
  ) {
    super(lists, output, list);
  }

  override write(offset: number, data: Uint8Array): void {
    this.output.claim(data.length);
    this.makeRoom();
    super.write(offset, data);
  }

  /** Does the slow part of the next write now. A caller with time to spare may call this ahead. */
  override makeRoom(): void {
    super.makeRoom();
    this.output.stream();
  }
}

/** Stores whole files that lie side by side in `data`, with a writer's care. `data` must not change until the store has let go of it. */
export function storeFiles(
  lists: FileLists,
  output: WriterOutput,
  data: Uint8Array,
  sizes: readonly number[],
): List[] {
  output.claim(data.length);
  output.stream();
  const files = lists.storeFiles(data, sizes);
  for (const list of files) output.share(list);
  return files;
}
