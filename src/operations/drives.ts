import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import type { List } from '../flexlist/node.js';
import type { VersionNumber } from '../format/kinds.js';
import type { FileSystem } from '../fs/filesystem.js';
import type { LiveInode } from '../fs/live-inode.js';
import { UnableError } from '../util/errors.js';

/** Makes the kernel write back the pages that programs have changed through `mmap`. */
type FlushMappedPages = () => Promise<void>;

/** The filesystems over one open store: its drive, and the forks that are mounted. Work on the whole store must mind them all. */
export class Drives {
  private readonly flushers = new Map<FileSystem, FlushMappedPages | undefined>();
  /** The process ids of the runs that are confined to their forks, by run. */
  private readonly confined = new Map<number, number>();

  constructor(first: FileSystem) {
    this.flushers.set(first, undefined);
  }

  get all(): FileSystem[] {
    return [...this.flushers.keys()];
  }

  get hasUnsaved(): boolean {
    return this.all.some((fs) => fs.hasUnsaved);
  }

  /** The old versions that have open files. */
  get openVersions(): VersionNumber[] {
    return this.all.flatMap((fs) => fs.files.versions);
  }

  /** A confined run's namespace hides only the mounts that were there when it began, so a later one must refuse it. */
  add(fs: FileSystem, flushMappedPages: FlushMappedPages): void {
    if (!this.flushers.has(fs)) for (const pid of this.confined.values()) fs.authors.barred.add(pid);
    this.flushers.set(fs, flushMappedPages);
  }

  remove(fs: FileSystem): void {
    this.flushers.delete(fs);
  }

  confine(run: number, pid: number): void {
    this.confined.set(run, pid);
  }

  release(run: number): void {
    for (const fs of this.all) fs.authors.barred.delete(this.confined.get(run) ?? 0);
    this.confined.delete(run);
  }

  on(branch: Binary): FileSystem | undefined {
    return this.all.find((fs) => fs.tree.volume.branch === branch);
  }

  /** Throws if a filesystem other than `own` shows a branch. */
  refuseMounted(branch: Binary, own: FileSystem): void {
    if ((this.on(branch) ?? own) !== own)
      throw new UnableError(
        `${decodeName(branch)} is mounted; flexfs fork lists its folder, so unmount that first`,
      );
  }

  async flushMappedPages(only = this.all): Promise<void> {
    for (const fs of only) await this.flushers.get(fs)?.();
  }

  commitChanges(options?: { reviews: boolean }): void {
    for (const fs of this.all) fs.commitChanges(options);
  }

  /** Saves everything, runs `change`, which may give any branch another tip, and updates the mounts to match. */
  async replaceTrees<Result>(change: () => Result): Promise<Result> {
    for (const fs of this.all) fs.saveAll();
    return this.behindKernel(change);
  }

  /** As `replaceTrees`, for a caller that has saved the files that `change` affects. */
  behindKernel<Result>(change: () => Result): Promise<Result> {
    const [first, ...others] = this.all;
    return first.behindKernel(change, others);
  }

  /** Call after old versions have lost paths or got other numbers. */
  async forgetVersions(): Promise<void> {
    for (const fs of this.all) fs.files.revokePurged();
    await Promise.all(this.all.map(async (fs) => fs.kernel.invalidate(fs.versionsFolder.renew())));
  }

  /** Every list that a mount uses and no head may have. */
  *heldLists(): Generator<List> {
    for (const { tree, files } of this.all) yield* [...tree.heldLists(), ...files.oldLists];
  }

  /** Call after rows have got other ids. */
  forgetAddresses(): void {
    for (const { tree, files, prefetcher } of this.all) {
      tree.dropCache();
      files.stopReadingAhead();
      prefetcher?.stop();
    }
  }

  dropCaches(): void {
    for (const { tree } of this.all) tree.dropCache();
  }

  /** Lets go of the unlinked files that only the kernel's cache refers to, and returns those that are open. */
  dropUnlinked(): LiveInode[] {
    return this.all.flatMap(({ tree }) => tree.dropUnlinked());
  }
}
