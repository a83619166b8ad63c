/** Copies a folder of this machine into a draft, as `cp -a` would: folders that exist are joined, and files replaced. */
import { makeFolders, type TreeDraft } from '../editing/tree-draft.js';
import { decodeName } from '../encoding/text.js';
import { type List } from '../flexlist/node.js';
import { ROOT, isDirectory, withContent, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameContent, sameOwnerAndMode, sameTime } from '../format/same-inodes.js';
import { UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { storeFiles } from '../volume/file-writer.js';
import { baseName, joinPath, parentPath, type Path } from '../volume/tree.js';
import { BATCH_BYTES, type ReadingOrder, readFolder } from './folder-stream.js';
import { type PlainFile } from './reader.js';

/** About what an inode and its name take in the store. */
const INODE_BYTES = 512;

export interface Imported {
  /** How many files and folders were copied, and the sum of the files' sizes. */
  files: number;
  bytes: number;
}

export class FolderImporter {
  readonly done: Imported = { files: 0, bytes: 0 };
  /** The draft's numbers of the files that have several links, by device and inode. */
  private readonly linked = new Map<string, InodeNumber>();
  /** The folders from the top down to the present entry. Adding a name changes their times, so they get them last. */
  private readonly folders: { path: Path; number: InodeNumber; like: Inode }[] = [];

  constructor(
    private readonly draft: TreeDraft,
    private readonly job: Job,
    private readonly to: Path,
  ) {}

  /** Resolves to the reader's last message, which says what it has left out. */
  async run(order: ReadingOrder): Promise<{ notices: string[]; isSteady: boolean }> {
    const { draft, job, done, folders, linked } = this;
    let [writer, written] = [draft.volume.writeFile(undefined), 0];
    job.setProgress(
      () => `Importing: ${done.files} files and folders, ${Math.floor((done.bytes + written) / 2 ** 20)} MiB`,
    );
    for await (const message of readFolder(order, job)) {
      if (message.kind === 'batch') {
        await this.addBatch(message.entries, message.data);
      } else if (message.kind === 'start') {
        [writer, written] = [draft.volume.writeFile(undefined), 0];
      } else if (message.kind === 'data') {
        writer.write(message.offset, message.data);
        written += message.data.length;
      } else if (message.kind === 'file') {
        const { path, inode, size, link } = message;
        const { place, present } = this.enter(path, false);
        writer.resize(size);
        const number = this.putFile(withContent(inode, writer.finish()), place, present, link !== undefined);
        if (link) linked.set(link, number);
        [done.bytes, written] = [done.bytes + size, 0];
      } else if (message.kind === 'link') {
        this.addLink(message.path, linked.get(message.link) as InodeNumber);
      } else {
        while (folders.length > 0) this.endFolder();
        return { notices: message.notices, isSteady: message.isSteady };
      }
      if (job.shouldYield) await job.yield();
    }
    throw new Error('the folder has no end');
  }

  private async addBatch(entries: readonly PlainFile[], data: Uint8Array): Promise<void> {
    const { job, done, folders } = this;
    const lists = data.length > 0 ? this.store(data, entries) : [];
    for (const [index, entry] of entries.entries()) {
      const [path, inode] = [entry.path, withContent(entry.inode, lists[index])];
      const { place, present } = this.enter(path, isDirectory(inode));
      if (isDirectory(inode))
        folders.push({ path, like: inode, number: present?.number ?? this.add(inode, place) });
      else this.putFile(inode, place, present, false);
      done.bytes += entry.size;
      if (job.shouldYield) await job.yield();
    }
  }

  /** Stores files that lie side by side in `data`. They go through the pool's memory, which the compression's thread can read. */
  private store(data: Uint8Array, entries: readonly PlainFile[]): List[] {
    const { volume } = this.draft;
    const { pool, blocks } = volume.files;
    const buffer = pool.take(BATCH_BYTES);
    buffer.set(data);
    const sizes = entries.map(({ size }) => size);
    const lists = storeFiles(volume.files, volume.output(), buffer.subarray(0, data.length), sizes);
    pool.retire(buffer, blocks.tables.blocks.whenReleased());
    return lists;
  }

  private addLink(path: Path, number: InodeNumber): void {
    const { place, present } = this.enter(path, false);
    if (present?.number === number) return;
    if (present) this.draft.unlink(place);
    this.draft.attach(place, number);
  }

  /** Moves on to the next entry, and returns its place with what the draft has there. */
  private enter(path: Path, isFolder: boolean): { place: Place; present: Inode | undefined } {
    const { draft, folders, to } = this;
    while (folders.length > 0 && folders[folders.length - 1].path !== parentPath(path)) this.endFolder();
    const parent = folders.at(-1)?.number ?? makeFolders(draft, parentPath(to)).parent;
    const place = { parent, name: baseName(path || to) };
    const present = path === '' && to === '' ? draft.inode(ROOT) : draft.at(place);
    if (present && isDirectory(present) !== isFolder) {
      const there = decodeName(path === '' ? to : joinPath(to, path));
      throw new UnableError(
        `${there} is ${isFolder ? 'not ' : ''}a folder in the volume; move it, or use --to`,
      );
    }
    this.done.files++;
    return { place, present };
  }

  private endFolder(): void {
    const { number, like } = this.folders.pop() as FolderImporter['folders'][number];
    const { mode, uid, gid, atime, mtime, xattrs } = like;
    const folder = this.draft.inode(number);
    if (!sameOwnerAndMode(folder, like) || !sameTime(folder.mtime, mtime))
      this.draft.update(number, { mode, uid, gid, atime, mtime, xattrs });
  }

  private add(like: Inode, place: Place): InodeNumber {
    const { draft } = this;
    draft.volume.claim(INODE_BYTES);
    const number = draft.create(like);
    draft.attach(place, number);
    return number;
  }

  /** A file that is there already, and the same, keeps its inode. */
  private putFile(like: Inode, place: Place, present: Inode | undefined, hasLinks: boolean): InodeNumber {
    const isSame =
      present &&
      sameContent(present, like) &&
      sameOwnerAndMode(present, like) &&
      sameTime(present.mtime, like.mtime) &&
      present.places.length > 1 === hasLinks;
    if (isSame) return present.number;
    if (present) this.draft.unlink(place);
    return this.add(like, place);
  }
}
