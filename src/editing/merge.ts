/**
 * The three-way merge of trees, which `undo` and `pull --merge` share. It makes in a draft ("ours") the
 * changes that lead from one tree ("base") to another ("theirs"). To undo a version, base is that version and
 * theirs is its parent.
 */
import { ROOT, isDirectory, isFile, now, samePlace, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { NAME_MAX } from '../format/names.js';
import { sameOwnerAndMode, sameTime } from '../format/same-inodes.js';
import { sameBytes } from '../history/byte-ranges.js';
import type { Job } from '../util/job.js';
import type { Path, Tree } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import {
  byPath,
  editsBetween,
  type Addition,
  type Change,
  type Edits,
  type Entry,
  type Removal,
} from './edits.js';
import { Locator, type Located, type Successors } from './locator.js';
import { contentFrom, mergeAttributes, mergeText } from './merge-file.js';
import type { TreeDraft } from './tree-draft.js';

/** The kind of a conflict: what happened in the draft that prevents one of their changes. */
export type Clash = 'content' | 'attributes' | 'deleted' | 'moved' | 'taken' | 'folder';

export interface Conflict {
  readonly path: Path;
  readonly clash: Clash;
  /** Where their file went, if both were kept. */
  readonly keptAs?: Path;
}

export interface MergeOptions {
  /** The volume that holds base and theirs. */
  readonly source: Volume;
  /**
   * How to resolve conflicts, which are listed in every case. With `giveUp`, a conflict leaves the draft
   * unusable. With `theirsWins` their state replaces ours, and with `keepBoth` their file is put beside ours.
   */
  readonly onConflict: 'giveUp' | 'theirsWins' | 'keepBoth';
  /** Set the mtime of changed files to the current time, and ignore changes that affect only times. */
  readonly touch?: boolean;
  /** A filter. An edit is made only if this accepts its path in base, in theirs or in the draft. */
  readonly includes?: (path: Path) => boolean;
  readonly successors?: Successors;
}

/** A name that theirs has and base lacks. For a move, `moving` is the draft's inode that gets the name. */
interface Arrival extends Addition {
  readonly moving?: Located;
  /** The kind of conflict to report if the name turns out to be taken. */
  readonly clash?: Clash;
}

export class Merge {
  readonly conflicts: Conflict[] = [];
  /** How many edits there were to make. */
  count = 0;
  private readonly arrivals: Arrival[] = [];
  private readonly locator: Locator;
  private edits!: Edits;

  /**
   * `made` maps the inodes that only theirs has to their numbers in the draft. Successive merges from one
   * volume into one draft share the map.
   */
  constructor(
    private readonly draft: TreeDraft,
    private readonly trees: { readonly base: Tree; readonly theirs: Tree },
    private readonly options: MergeOptions,
    private readonly job: Job,
    private readonly made = new Map<InodeNumber, InodeNumber>(),
  ) {
    this.locator = new Locator(draft, trees.base, made, options.successors);
  }

  /**
   * Runs the merge. Every file is located before any name changes. Names are then freed before any is taken,
   * so that files can swap names.
   */
  async run(): Promise<void> {
    const { job } = this;
    this.edits = await editsBetween(this.trees.base, this.trees.theirs, job);
    const updates = await this.locate(this.edits.updates);
    const moves = await this.locate(this.edits.moves);
    const removals = await this.locate(this.edits.removals.sort((a, b) => byPath(b.from, a.from)));
    const additions = this.edits.additions.filter(({ to }) => this.includesAddition(to));
    this.count =
      new Set([...updates, ...moves].map(([{ to }]) => to.path)).size + removals.length + additions.length;
    const each = async <Item>(items: readonly Item[], act: (item: Item) => void | Promise<void>) => {
      for (const item of items) {
        await act(item);
        if (job.shouldYield) await job.yield();
      }
    };
    await each(updates, ([change, ours]) => this.update(change, ours));
    await each(moves, ([change, ours]) => this.startMove(change, ours));
    await each(removals, ([removal, ours]) => this.remove(removal, ours));
    const movesFirst = (a: Arrival, b: Arrival) =>
      byPath(a.to, b.to) || Number(!a.moving) - Number(!b.moving);
    await each([...this.arrivals, ...additions].sort(movesFirst), (arrival) => this.arrive(arrival));
  }

  private async locate<Edit extends { from: Entry; to?: Entry }>(edits: readonly Edit[]) {
    const { includes } = this.options;
    const located: [Edit, Located | undefined][] = [];
    for (const edit of edits) {
      const { from, to = from } = edit;
      if (isDirectory(from.inode)) this.locator.folder(from.inode.number);
      const ours = this.locator.entry(from);
      if (
        !includes ||
        includes(from.path) ||
        includes(to.path) ||
        (ours && includes(this.draft.pathAt(ours.place)))
      )
        located.push([edit, ours]);
      if (this.job.shouldYield) await this.job.yield();
    }
    return located;
  }

  private includesAddition({ path, place }: Entry): boolean {
    const { includes } = this.options;
    if (!includes || includes(path)) return true;
    // Test the entry's path in the draft too, since the draft may have renamed a folder above it.
    const names = [place.name];
    for (let at = place; at.parent !== ROOT; names.unshift(at.name)) {
      const parent = this.existingFolder(at.parent);
      if (parent !== undefined) return includes(this.draft.pathAt({ parent, name: names.join('/') }));
      at = this.trees.theirs.inode(at.parent).places[0];
    }
    return false;
  }

  /** Records a conflict. Returns true if their state wins. */
  private clash(path: Path, clash: Clash, keptAs?: Path): boolean {
    this.conflicts.push({ path, clash, keptAs });
    return this.options.onConflict === 'theirsWins';
  }

  private hasBytesOf(ours: Inode, other: Inode): boolean {
    return sameBytes(this.draft.volume.files, ours, other, this.options.source.files);
  }

  private async update({ from, to }: Change, located: Located | undefined): Promise<void> {
    const { draft } = this;
    const { source, touch, onConflict } = this.options;
    const [base, theirs] = [from.inode, to.inode];
    const isEdited = !sameBytes(source.files, base, theirs);
    if (!located) {
      if (isEdited && (this.clash(to.path, 'deleted') || onConflict === 'keepBoth'))
        this.arrivals.push({ to });
      return;
    }
    const ours = draft.inode(located.number);
    const path = draft.pathAt(located.place);
    let { content, mtime } =
      !touch && sameTime(ours.mtime, base.mtime) ? { ...ours, mtime: theirs.mtime } : ours;
    if (isEdited && !this.hasBytesOf(ours, theirs)) {
      const isOursEdited = !this.hasBytesOf(ours, base);
      const merged = isOursEdited ? await mergeText(draft.volume, source, { base, ours, theirs }) : undefined;
      if (
        isOursEdited &&
        !merged &&
        onConflict !== 'giveUp' &&
        (onConflict === 'keepBoth' || !isFile(ours))
      ) {
        return void this.arrivals.push({ to, clash: 'content' });
      }
      if (isOursEdited && !merged && !this.clash(path, 'content')) return;
      content = merged ? merged.content : contentFrom(source, theirs.content, draft.volume, ours.content);
      mtime = touch || merged ? now() : theirs.mtime;
    }
    if (isFile(ours) !== isFile(base)) return;
    const { attributes, clashes } = mergeAttributes({ base, ours, theirs });
    if (clashes) this.clash(path, 'attributes');
    if (
      content !== ours.content ||
      !sameTime(mtime, ours.mtime) ||
      !sameOwnerAndMode(ours, { ...ours, ...attributes })
    )
      draft.update(ours.number, { ...attributes, content, mtime });
  }

  private startMove({ from, to }: Change, ours: Located | undefined): void {
    if (!ours) {
      if (this.clash(from.path, 'deleted')) this.arrivals.push({ to });
      return;
    }
    if (samePlace(ours.place, { parent: this.existingFolder(to.place.parent) ?? 0, name: to.place.name }))
      return;
    if (!this.isStillThere(ours) || (ours.hasMoved && !this.clash(this.draft.pathAt(ours.place), 'moved')))
      return;
    this.draft.detach(ours.place);
    this.arrivals.push({ to, moving: ours });
  }

  /** Applies a removal. A folder that still has entries in the draft is kept. */
  private remove({ from, isLink }: Removal, ours: Located | undefined): void {
    const { draft } = this;
    if (!ours || !this.isStillThere(ours)) return;
    const inode = draft.inode(ours.number);
    const path = draft.pathAt(ours.place);
    if (isDirectory(inode)) {
      if (ours.hasMoved && !this.clash(path, 'moved')) return;
      if (!inode.content) draft.unlink(ours.place);
      else if (this.options.onConflict === 'keepBoth') this.clash(path, 'content');
      return;
    }
    const keepsOtherName =
      isLink &&
      (inode.places.length > 1 || draft.isMoving(inode.number)) &&
      inode.number === this.locator.itself(from.inode.number)?.number;
    const change = keepsOtherName ? undefined : this.changeSince(from.inode, inode);
    const clash = ours.hasMoved ? 'moved' : change;
    if (!clash || this.clash(path, clash)) draft.unlink(ours.place);
  }

  private changeSince(base: Inode, ours: Inode): Clash | undefined {
    if (!this.hasBytesOf(ours, base)) return 'content';
    return sameOwnerAndMode(ours, base) ? undefined : 'attributes';
  }

  /**
   * True if the name still refers to the located inode. An earlier edit may have removed it: two edits locate
   * the same name when a save has replaced several files by one.
   */
  private isStillThere({ number, place }: Located): boolean {
    return this.draft.at(place)?.number === number;
  }

  private async arrive({ to, isLink, moving, clash = 'taken' }: Arrival): Promise<void> {
    const { draft, made } = this;
    const parent = await this.folderFor(to);
    let place = { parent: parent ?? ROOT, name: to.place.name };
    if (parent === undefined || (moving && draft.isInside(place, moving.number))) {
      this.clash(to.path, parent === undefined ? 'folder' : 'moved');
      return moving && this.putBack(moving);
    }
    const there = draft.at(place);
    if (there && !moving && this.hasBytesOf(there, to.inode))
      return void made.set(to.inode.number, there.number);
    if (there && this.options.onConflict === 'keepBoth') {
      place = this.beside(place);
      this.clash(to.path, clash, draft.pathAt(place));
    } else if (there && this.clash(draft.pathAt(place), clash)) {
      await draft.removeAll(place, this.job);
    } else if (there) {
      return moving && this.putBack(moving);
    }
    const twin = isLink ? this.locator.itself(to.inode.number) : draft.find(made.get(to.inode.number) ?? 0);
    const isShared = twin && to.inode.places.length > 1;
    draft.attach(place, moving?.number ?? (isShared ? twin.number : this.create(to.inode)));
  }

  private create(theirs: Inode): InodeNumber {
    const { draft, options } = this;
    const content = isFile(theirs) ? contentFrom(options.source, theirs.content, draft.volume) : undefined;
    const number = draft.create({ ...theirs, content, mtime: options.touch ? now() : theirs.mtime });
    this.made.set(theirs.number, number);
    return number;
  }

  /**
   * Relinks the inode of a move that cannot be made. If its old folder is gone, or lies inside the inode
   * itself, the inode goes to the root folder.
   */
  private putBack({ number, place }: Located): void {
    const { draft } = this;
    const home =
      draft.find(place.parent) && !draft.isInside(place, number) ? place : { ...place, parent: ROOT };
    draft.attach(draft.at(home) ? this.beside(home) : home, number);
  }

  private numberInBase(folder: InodeNumber): InodeNumber | undefined {
    return this.edits.replacedFolders.get(folder) ?? this.trees.base.find(folder)?.number;
  }

  /** The folder of the draft that corresponds to one of their folders, or undefined. */
  private existingFolder(folder: InodeNumber): InodeNumber | undefined {
    const inBase = this.numberInBase(folder);
    const candidates = [inBase && this.locator.folder(inBase), this.made.get(folder)];
    return candidates.find((number) => number && this.draft.find(number));
  }

  /**
   * The draft's folder for one of their entries, which is created if it is missing. Under `giveUp`, a folder
   * that the draft has deleted is not recreated, and the result is undefined.
   */
  private async folderFor({ place: { parent } }: Entry): Promise<InodeNumber | undefined> {
    const { theirs } = this.trees;
    if (
      this.existingFolder(parent) === undefined &&
      !(this.options.onConflict === 'giveUp' && this.numberInBase(parent))
    ) {
      const inode = theirs.inode(parent);
      await this.arrive({ to: { inode, place: inode.places[0], path: theirs.pathAt(inode.places[0]) } });
    }
    return this.existingFolder(parent);
  }

  /** A free name in the same folder, such as `name.conflict` or `name.conflict-2`. */
  private beside({ parent, name }: Place): Place {
    for (let number = 1; ; number++) {
      const suffix = `.conflict${number > 1 ? `-${number}` : ''}`;
      const place = { parent, name: name.slice(0, NAME_MAX - suffix.length) + suffix };
      if (!this.draft.at(place)) return place;
    }
  }
}
