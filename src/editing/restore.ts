import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { ROOT, isDirectory, now, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import { sameAttributes, sameContent, sameOwnerAndMode } from '../format/same-inodes.js';
import { lastStateOf } from '../history/earlier.js';
import { UnableError, unlessDamaged } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { isSwapFile } from '../volume/editor-files.js';
import type { ReadableVolume } from '../volume/interfaces.js';
import { baseName, joinPath, parentPath, splitPath, type Path, type Tree } from '../volume/tree.js';
import { companionsOf } from './databases.js';
import { makeFolders, type TreeDraft } from './tree-draft.js';

export interface RestoreRequest {
  readonly from: VersionNumber;
  /** The path in version `from`. If that version lacks the path, `to` is removed. */
  readonly path: Path;
  readonly to: Path;
  /** Give files their old times. Otherwise a file whose content changes gets the present time, so that `make` notices. */
  readonly keepsTimes?: boolean;
  /** Neither bring back nor remove the swap files of editors. */
  readonly skipsSwapFiles?: boolean;
}

/** Throws if a path is, or lies in, something that is ignored, since a restore leaves that alone. */
export function refuseIgnored({ drive }: ReadableVolume, path: Path): void {
  let at = '';
  for (const name of splitPath(path)) {
    if (drive.ignoredAt((at = joinPath(at, name))))
      throw new UnableError(
        `${decodeName(at)} is ignored, so it has no history and restore leaves it alone; --to puts a state from before that elsewhere`,
      );
  }
}

/**
 * Restores one path of an old version into a draft. Restored files share the old lists, so no data is copied.
 * An existing file keeps its inode where possible, so its open descriptors see the restored content.
 */
class Restore {
  private readonly source: Tree;
  /** Maps old inodes that have several hard links to their numbers in the draft. */
  private readonly linked = new Map<InodeNumber, InodeNumber>();

  constructor(
    private readonly draft: TreeDraft,
    private readonly job: Job,
    private readonly request: RestoreRequest,
  ) {
    const { versions } = draft.volume;
    this.source = versions.treeOf(versions.get(request.from));
  }

  async run(): Promise<void> {
    const { draft, source, job } = this;
    const { path, to, skipsSwapFiles } = this.request;
    refuseIgnored(draft.volume, to);
    const top = source.resolve(path);
    if (!top) return this.removePath(to);
    const { parent, made } = makeFolders(draft, parentPath(to), (at) => source.resolve(at));
    const last = this.lastTreeWith(to);
    const first = to === '' ? ROOT : await this.place({ parent, name: baseName(to) }, top, last);
    const folders = isDirectory(top) ? [{ old: top, number: first, at: to, last }] : [];
    const isSkipped = (name: Binary) => skipsSwapFiles && isSwapFile(name);
    let done = 0;
    job.setProgress(() => `Restoring: ${done} files and folders`);
    for (let next = folders.pop(); next; next = folders.pop()) {
      const { old, number } = next;
      for (const { name } of draft.namesIn(number)) {
        if (!source.names.find(old.content, name) && !isSkipped(name))
          await draft.removeAll({ parent: number, name }, job);
        if (job.shouldYield) await job.yield();
      }
      for (const { name, target } of source.names.entries(old.content)) {
        if (isSkipped(name)) continue;
        const child = source.inode(target);
        const at = joinPath(next.at, name);
        const last = next.last ?? this.lastTreeWith(at);
        const placed = await this.place({ parent: number, name }, child, last);
        if (isDirectory(child)) folders.push({ old: child, number: placed, at, last });
        done++;
        if (job.shouldYield) await job.yield();
      }
      this.assign(number, old, next.last && true);
    }
    for (const { number, old } of made) this.assign(number, old);
  }

  private async removePath(path: Path): Promise<void> {
    const { draft } = this;
    if (!draft.resolve(path)) return;
    await draft.removeAll(
      { parent: (draft.resolve(parentPath(path)) as Inode).number, name: baseName(path) },
      this.job,
    );
  }

  /** For a path that the drive lacks, the tree in which it last stood, or the source if it is new. */
  private lastTreeWith(path: Path): Tree | undefined {
    const { volume, base } = this.draft;
    if (this.request.keepsTimes || this.draft.resolve(path)) return undefined;
    const last = unlessDamaged(() => lastStateOf(volume, path, base));
    return last ? volume.versions.treeOf(last.version) : this.source;
  }

  /**
   * Puts an inode of the old one's type at a place, and unless it is a folder, gives it the old state. A deleted file that
   * comes back as it was in `last` keeps its time, since nothing can have been built from other content.
   */
  private async place(place: Place, old: Inode, last: Tree | undefined): Promise<InodeNumber> {
    const { draft } = this;
    const present = draft.at(place);
    const twin = this.linked.get(old.number);
    if (present && present.number === twin) return twin;
    let number = twin === undefined && present && this.canReuse(present, old) ? present.number : undefined;
    if (number === undefined) {
      if (present) await draft.removeAll(place, this.job);
      const before = last?.find(old.number);
      const keepsTime = this.request.keepsTimes || (before && sameContent(before, old));
      number = twin ?? draft.create(keepsTime ? old : { ...old, mtime: now() });
      draft.attach(place, number);
    } else if (!isDirectory(old)) {
      this.assign(number, old);
    }
    if (old.places.length > 1) this.linked.set(old.number, number);
    return number;
  }

  /**
   * True if `present` may be overwritten in place. A file with hard links may not, unless it is already in
   * the old state, because its other names would change too.
   */
  private canReuse(present: Inode, old: Inode): boolean {
    const isUnchanged =
      present.number === old.number && sameContent(present, old) && sameAttributes(present, old);
    return (
      typeOf(present) === typeOf(old) &&
      (present.places.length === 1 || isUnchanged) &&
      present.target === old.target &&
      present.device === old.device
    );
  }

  private assign(number: InodeNumber, old: Inode, keepsTimes = this.request.keepsTimes): void {
    const present = this.draft.inode(number);
    const content = isDirectory(old) ? present.content : old.content;
    const isSame = isDirectory(old) || sameContent(present, old);
    if (isSame && (keepsTimes ? sameAttributes : sameOwnerAndMode)(present, { ...old, content })) return;
    const { mode, uid, gid, atime, xattrs } = old;
    const mtime = keepsTimes ? old.mtime : isSame ? present.mtime : now();
    this.draft.update(number, { mode, uid, gid, atime, mtime, xattrs, content });
  }
}

/** Adds a request for the journal of each database among these. */
export function withCompanions(
  volume: ReadableVolume,
  requests: readonly RestoreRequest[],
): RestoreRequest[] {
  const companions = requests.flatMap((request) =>
    companionsOf(volume, request).map((end) => ({
      ...request,
      path: request.path + end,
      to: request.to + end,
    })),
  );
  // Without `--from`, a journal that is named would go back to another version than its database.
  return [...requests.filter(({ to }) => !companions.some((each) => each.to === to)), ...companions];
}

export async function restore(
  draft: TreeDraft,
  job: Job,
  requests: readonly RestoreRequest[],
): Promise<true> {
  for (const request of withCompanions(draft.volume, requests)) await new Restore(draft, job, request).run();
  return true;
}
