/** Copies a folder of this machine into a draft, as `cp -a` would: folders that exist are joined, and files replaced. */
import { lstatSync } from 'node:fs';
import { decodeName } from '../encoding/text.js';
import { ROOT, isDirectory, withContent, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { MAX_FILE_SIZE } from '../fs/types.js';
import { UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { makeFolders, type TreeDraft } from '../volume/editing/tree-draft.js';
import { sameContent, sameOwnerAndMode, sameTime } from '../volume/history/tree-diff.js';
import { baseName, joinPath, parentPath, type Path } from '../volume/tree.js';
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
  ) {}

  async run(to: Path): Promise<void> {
    const { draft, reader, job, done, folders } = this;
    job.setProgress(
      () => `Importing: ${done.files} files and folders, ${Math.floor(done.bytes / 2 ** 20)} MiB`,
    );
    const { parent } = makeFolders(draft, parentPath(to));
    try {
      for (const entry of reader.walk()) {
        const { path, stats } = entry;
        while (folders.length > 0 && folders[folders.length - 1].path !== parentPath(path)) this.endFolder();
        const place = { parent: folders.at(-1)?.number ?? parent, name: baseName(path || to) };
        const present = path === '' && to === '' ? draft.get(ROOT) : draft.at(place);
        if (present && isDirectory(present) !== stats.isDirectory()) {
          const there = decodeName(path === '' ? to : joinPath(to, path));
          throw new UnableError(
            `${there} is ${stats.isDirectory() ? 'not ' : ''}a folder in the volume; move it, or use --to`,
          );
        }
        if (stats.isDirectory()) this.beginFolder(entry, place, present);
        else await this.addFile(entry, place, present);
        done.files++;
        if (job.shouldYield) await job.yield();
      }
    } catch (error) {
      throw reader.explain(error);
    }
    while (folders.length > 0) this.endFolder();
  }

  private beginFolder(entry: HostEntry, place: Place, present: Inode | undefined): void {
    const like = this.reader.inodeOf(entry);
    this.folders.push({ path: entry.path, like, number: present?.number ?? this.add(like, place) });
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

  private async addFile(entry: HostEntry, place: Place, present: Inode | undefined): Promise<void> {
    const { draft, linked } = this;
    const { dev, ino, nlink } = entry.stats;
    const twin = nlink > 1 ? linked.get(`${dev}:${ino}`) : undefined;
    const like = twin === undefined ? await this.read(entry) : undefined;
    const isSame =
      like &&
      present &&
      sameContent(present, like) &&
      sameOwnerAndMode(present, like) &&
      sameTime(present.mtime, like.mtime);
    let number = isSame && present.places.length > 1 === nlink > 1 ? present.number : twin;
    if (present && number === present.number) {
      if (nlink > 1) linked.set(`${dev}:${ino}`, number);
      return;
    }
    if (present) draft.unlink(place);
    if (number !== undefined) return draft.attach(place, number);
    number = this.add(like as Inode, place);
    if (nlink > 1) linked.set(`${dev}:${ino}`, number);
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
