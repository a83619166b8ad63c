/** Copies a folder of this machine into a draft, as `cp -a` would: folders that exist are joined, and files replaced. */
import { lstatSync } from 'node:fs';
import { decodeName } from '../encoding/text.js';
import { rankOf } from '../flexlist/node.js';
import { ROOT, isDirectory, withContent, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { MAX_FILE_SIZE } from '../fs/types.js';
import { UnableError, codeOf } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { makeFolders, type TreeDraft } from '../volume/editing/tree-draft.js';
import { sameContent, sameOwnerAndMode, sameTime } from '../volume/history/tree-diff.js';
import { baseName, joinPath, parentPath, type Path } from '../volume/tree.js';
import { FileBatch } from './file-batch.js';
import { pathBytes } from './host-folder.js';
import { isSameFile, type HostEntry, type HostReader } from './reader.js';

/** A file that keeps changing is read this many times, and then taken as it was read last. */
const ATTEMPTS = 3;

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
    private readonly reader: HostReader,
    private readonly job: Job,
    private readonly to: Path,
  ) {}

  async run(): Promise<void> {
    const { draft, reader, job, done, folders } = this;
    job.setProgress(
      () => `Importing: ${done.files} files and folders, ${Math.floor(done.bytes / 2 ** 20)} MiB`,
    );
    const batch = new FileBatch(draft.volume);
    try {
      for (const entry of reader.walk(() => batch.room())) {
        if ('inode' in entry) batch.add(entry);
        else if (!entry.stats.isFile() && (entry.stats.isDirectory() || entry.stats.nlink === 1n))
          batch.add({ path: entry.path, inode: reader.inodeOf(entry), size: 0 });
        else {
          await this.addBatch(batch);
          await this.addSingly(entry);
        }
        if (batch.isFull) await this.addBatch(batch);
      }
      await this.addBatch(batch);
    } catch (error) {
      throw reader.explain(error);
    }
    while (folders.length > 0) this.endFolder();
  }

  private async addBatch(batch: FileBatch): Promise<void> {
    const { job, done, folders } = this;
    for (const { path, inode } of batch.store()) {
      const { place, present } = this.enter(path, isDirectory(inode));
      if (isDirectory(inode))
        folders.push({ path, like: inode, number: present?.number ?? this.add(inode, place) });
      else this.putFile(inode, place, present, false);
      done.bytes += rankOf(inode.content);
      if (job.shouldYield) await job.yield();
    }
  }

  /** Adds a file that is large, or has holes, attributes or several links. */
  private async addSingly(entry: HostEntry): Promise<void> {
    const { draft, linked, job } = this;
    const { place, present } = this.enter(entry.path, false);
    const { dev, ino, nlink } = entry.stats;
    const twin = nlink > 1 ? linked.get(`${dev}:${ino}`) : undefined;
    if (twin === undefined) {
      const like = await this.read(entry).catch((error: unknown) => {
        if (codeOf(error) !== 'ENOENT' || entry.path === '') throw error;
      });
      // The file has been removed since the walk came to it.
      if (!like) return void this.done.files--;
      const number = this.putFile(like, place, present, nlink > 1);
      if (nlink > 1) linked.set(`${dev}:${ino}`, number);
    } else if (twin !== present?.number) {
      if (present) draft.unlink(place);
      draft.attach(place, twin);
    }
    if (job.shouldYield) await job.yield();
  }

  /** Moves on to the next entry, and returns its place with what the draft has there. */
  private enter(path: Path, isFolder: boolean): { place: Place; present: Inode | undefined } {
    const { draft, folders, to } = this;
    while (folders.length > 0 && folders[folders.length - 1].path !== parentPath(path)) this.endFolder();
    const parent = folders.at(-1)?.number ?? makeFolders(draft, parentPath(to)).parent;
    const place = { parent, name: baseName(path || to) };
    const present = path === '' && to === '' ? draft.get(ROOT) : draft.at(place);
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
    const folder = this.draft.get(number);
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

  private async read(entry: HostEntry, attempt = 1): Promise<Inode> {
    const { draft, reader, job, done } = this;
    const { at, stats } = entry;
    const inode = reader.inodeOf(entry);
    if (!stats.isFile()) return inode;
    if (stats.size > MAX_FILE_SIZE)
      throw new UnableError(
        `${decodeName(reader.here)} is larger than the ${MAX_FILE_SIZE / 2 ** 40} TiB that a file can have`,
      );
    const [writer, before] = [draft.volume.writeFile(undefined), done.bytes];
    for (const { offset, data } of reader.dataOf(entry)) {
      writer.write(offset, data);
      done.bytes += data.length;
      if (job.shouldYield) await job.yield();
    }
    writer.resize(Number(stats.size));
    const now = lstatSync(pathBytes(at), { bigint: true, throwIfNoEntry: false });
    if (now?.isFile() && !isSameFile(now, stats)) {
      done.bytes = before;
      if (attempt < ATTEMPTS) return this.read({ ...entry, stats: now }, attempt + 1);
      reader.omissions.note('the latest writes to', reader.here);
    }
    done.bytes = before + writer.size;
    return withContent(inode, writer.finish());
  }
}
