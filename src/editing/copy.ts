/** Makes a part of a draft the same as a part of another tree. A restore does that, and so does a merge that takes a unit whole. */
import type { Binary } from '../encoding/bytes.js';
import { isDirectory, isFile, now, ROOT, typeOf, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameAttributes, sameContent, sameOwnerAndMode } from '../format/same-inodes.js';
import type { Job } from '../util/job.js';
import { joinPath, type Path, type Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { type Entry, entryIn } from './edits.js';
import { contentFrom } from './merge-file.js';
import type { TreeDraft } from './tree-draft.js';
import { isRepository, roleIn, Units } from './units.js';

export interface CopyOptions {
  /** Give files their old times. Otherwise a file whose content changes gets the present time, so that `make` notices. */
  readonly keepsTimes?: boolean;
  /** Replace and remove ignored files too. Otherwise they stay, and what the source has at their paths is left out. */
  readonly coversIgnored?: boolean;
  /** Leave a Git repository that the draft has below the top as it is. */
  readonly sparesRepositories?: boolean;
  /** Keep the draft's own copy of each Git object that it has. */
  readonly keepsObjects?: boolean;
  /** Names that are neither brought back nor removed. */
  readonly isSkipped?: (name: Binary) => boolean;
  /** For a path that the draft lacks, the tree in which it last stood. A file that comes back as it was there keeps its time. */
  readonly lastTreeWith?: (path: Path) => Tree | undefined;
}

/**
 * Within one volume, the copies share the source's lists, so no data is copied. An existing file keeps its inode where possible,
 * so its open descriptors see the new content. No object of a Git repository is removed.
 */
export class Copier {
  /** How many files and folders are done. */
  done = 0;
  /** Maps the source's inodes that have several hard links to their numbers in the draft. */
  private readonly linked = new Map<InodeNumber, InodeNumber>();
  private readonly units: Units;

  constructor(
    private readonly draft: TreeDraft,
    private readonly job: Job,
    private readonly source: { readonly volume: Volume; readonly tree: Tree },
    private readonly options: CopyOptions,
  ) {
    this.units = new Units(source.volume, source.tree);
  }

  /** Puts an entry of the source at a place, or without one removes what is there. The place with no name is the root folder. */
  async copy(top: Entry | undefined, place: Place): Promise<void> {
    const { draft, job } = this;
    const { tree } = this.source;
    const { lastTreeWith, keepsObjects } = this.options;
    if (!top) return this.remove(place);
    const at = draft.pathAt(place);
    const last = lastTreeWith?.(at);
    const first = at === '' ? ROOT : await this.place(place, top, last);
    const folders = first && isDirectory(top.inode) ? [{ old: top, number: first, at, last }] : [];
    for (let next = folders.pop(); next; next = folders.pop()) {
      const { old, number } = next;
      const unit = this.units.of(old);
      const isObject = (name: Binary) => unit && roleIn(unit, joinPath(old.path, name)) === 'object';
      for (const { name } of draft.namesIn(number)) {
        if (
          !tree.names.findInFolder(old.inode, name) &&
          !this.isSkipped({ parent: number, name }) &&
          !isObject(name)
        )
          await this.remove({ parent: number, name });
        if (job.shouldYield) await job.yield();
      }
      for (const { name, target } of tree.names.entriesOfFolder(old.inode)) {
        if (job.shouldYield) await job.yield();
        const child = entryIn(tree, tree.inode(target), { parent: old.inode.number, name });
        const there = { parent: number, name };
        if (
          this.isSkipped(there) ||
          (keepsObjects && isObject(name) && isFile(child.inode) && draft.at(there))
        )
          continue;
        const at = joinPath(next.at, name);
        const last = next.last ?? lastTreeWith?.(at);
        const placed = await this.place(there, child, last);
        if (placed && isDirectory(child.inode)) folders.push({ old: child, number: placed, at, last });
        this.done++;
      }
      this.assign(number, old.inode, next.last && true);
    }
  }

  /** Gives an inode of the draft the attributes of one of the source, and unless it is a folder its content. */
  assign(number: InodeNumber, old: Inode, keepsTimes = this.options.keepsTimes): void {
    const present = this.draft.inode(number);
    const isSame = isDirectory(old) || sameContent(present, old);
    const { mode, uid, gid, atime, xattrs } = old;
    const wanted = { ...present, mode, uid, gid, atime, xattrs, mtime: old.mtime };
    if (isSame && (keepsTimes ? sameAttributes : sameOwnerAndMode)(present, wanted)) return;
    const mtime = keepsTimes ? old.mtime : isSame ? present.mtime : now();
    const content = isSame ? present.content : this.contentOf(old, present);
    this.draft.update(number, { mode, uid, gid, atime, mtime, xattrs, content });
  }

  private isSkipped(place: Place): boolean {
    const { isSkipped, sparesRepositories } = this.options;
    const present = sparesRepositories ? this.draft.at(place) : undefined;
    return (
      isSkipped?.(place.name) === true ||
      (present !== undefined && isDirectory(present) && isRepository(this.draft, present))
    );
  }

  private contentOf(old: Inode, present?: Inode): Inode['content'] {
    return isFile(old)
      ? contentFrom(this.source.volume, old.content, this.draft.volume, present?.content)
      : undefined;
  }

  private remove(place: Place): Promise<void> {
    return this.draft.removeAll(place, this.job, { keepsIgnored: !this.options.coversIgnored });
  }

  /**
   * Puts an inode of the old one's type at a place, and unless it is a folder, gives it the old state. Returns undefined if ignored
   * files are in the way.
   */
  private async place(
    place: Place,
    { inode: old, isIgnored }: Entry,
    last: Tree | undefined,
  ): Promise<InodeNumber | undefined> {
    const { draft } = this;
    const present = draft.at(place);
    if (present && !this.options.coversIgnored && draft.isIgnored(present.number, place)) return undefined;
    const twin = this.linked.get(old.number);
    if (present && present.number === twin) return twin;
    let number = twin === undefined && present && this.canReuse(present, old) ? present.number : undefined;
    if (number === undefined) {
      await this.remove(place);
      if (draft.at(place)) return undefined;
      const before = last?.find(old.number);
      const keepsTime = this.options.keepsTimes || (before && sameContent(before, old));
      number =
        twin ?? draft.create({ ...old, content: this.contentOf(old), mtime: keepsTime ? old.mtime : now() });
      draft.attach(place, number, isIgnored);
    } else {
      if (!isDirectory(old)) this.assign(number, old);
      draft.setIgnored(place, isIgnored);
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
}
