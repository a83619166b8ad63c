/** What an export reads from a volume. A store may have been made by anyone, so every name is checked. */
import { decodeName } from '../encoding/text.js';
import { rankOf } from '../flexlist/node.js';
import { isDirectory, type Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { NAME_MAX, type Entry } from '../format/names.js';
import type { ByteRange } from '../format/slice.js';
import { DamageError } from '../util/errors.js';
import { IdSet } from '../util/id-set.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { joinPath, type Path, type Tree } from '../volume/tree.js';
import { Omissions } from './host-folder.js';

export interface Exported {
  /** The path from the top of the export, which itself has the empty path. */
  readonly path: Path;
  readonly inode: Inode;
  /** For a further hard link: the path under which the file came first. */
  readonly linkTo?: Path;
}

export class ExportSource {
  /** How many files and folders have been read, and the sum of the files' sizes. */
  readonly done = { files: 0, bytes: 0 };
  readonly omissions = new Omissions();
  private path: Path = '';

  /** `top` has the path `topPath` in `tree`. */
  constructor(
    private readonly volume: ReadableVolume,
    private readonly tree: Tree,
    readonly top: Inode,
    private readonly topPath: Path,
    private readonly onProgress: () => void,
  ) {}

  /** The path in the volume of the entry that is being read. */
  get here(): Path {
    return (this.path === '' ? this.topPath : joinPath(this.topPath, this.path)) || '.';
  }

  /** Yields each folder before its entries, and those in the order of their names. */
  *entries(): Generator<Exported> {
    const { tree, done } = this;
    const [folders, linked] = [new IdSet(), new Map<InodeNumber, Path>()];
    for (const stack = [{ path: '', number: this.top.number }]; stack.length > 0;) {
      const { path, number } = stack.pop() as (typeof stack)[number];
      this.path = path;
      const inode = tree.inode(number);
      const linkTo = linked.get(number);
      if (isDirectory(inode)) {
        if (!folders.add(number)) throw new DamageError('it is a folder that the tree has twice');
        for (const { name, target } of this.namesIn(inode).reverse())
          stack.push({ path: joinPath(path, name), number: target });
      } else if (inode.places.length > 1 && linkTo === undefined) {
        linked.set(number, path);
      }
      yield { path, inode, linkTo };
      done.files++;
      this.onProgress();
    }
  }

  /** The runs of a file that are not holes. */
  runsOf({ content }: Inode): ByteRange[] {
    const { files } = this.volume;
    const runs: ByteRange[] = [];
    for (let offset = files.seek(content, 0, 'data'); offset < rankOf(content);) {
      const end = files.seek(content, offset, 'hole');
      runs.push({ offset, length: end - offset });
      offset = files.seek(content, end, 'data');
    }
    return runs;
  }

  *dataOf({ content }: Inode, { offset, length }: ByteRange): Generator<Buffer> {
    for (const part of this.volume.files.stream(content, offset, offset + length)) {
      yield part;
      this.done.bytes += part.length;
      this.onProgress();
    }
  }

  /** Makes an error about damage name the entry that is being read. */
  explain(error: unknown): unknown {
    return error instanceof DamageError
      ? new DamageError(`cannot export ${decodeName(this.here)}: ${error.message}`)
      : error;
  }

  private namesIn(folder: Inode): Entry[] {
    const entries = [...this.tree.names.entriesOfFolder(folder)].sort((a, b) => (a.name < b.name ? -1 : 1));
    for (const [index, { name }] of entries.entries()) {
      if (/^\.{0,2}$|[/\0]/.test(name) || name.length > NAME_MAX || name === entries[index - 1]?.name)
        throw new DamageError(`it holds the name '${decodeName(name)}', which no folder can have`);
    }
    return entries;
  }
}
