/**
 * The three-way merge of trees, which `undo`, `merge` and the sync between machines share. It makes in a draft ("ours") the
 * changes that lead from one tree ("base") to another ("theirs"). To undo a version, base is that version and
 * theirs is its parent.
 */
import type { List } from '../flexlist/node.js';
import type { Joined } from '../format/ignored.js';
import { ROOT, isDirectory, isFile, now, samePlace, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { sameOwnerAndMode, sameTime } from '../format/same-inodes.js';
import { sameBytes } from '../history/byte-ranges.js';
import type { Job } from '../util/job.js';
import { parentPath, type Path, type Tree } from '../volume/tree.js';
import {
  byPath,
  editsBetween,
  entryIn,
  type Addition,
  type Change,
  type Edit,
  type Edits,
  type Entry,
  type Removal,
} from './edits.js';
import { Locator, type Located } from './locator.js';
import { contentFrom, mergeAttributes, mergeText } from './merge-file.js';
import type { Sides } from './merge-lines.js';
import type { Clash, Conflict, Left, MergeOptions } from './merge-terms.js';
import { placeBeside, settleUnit } from './settle-unit.js';
import type { TreeDraft } from './tree-draft.js';
import { UnitEdits, type ChangedUnit } from './unit-edits.js';
import { Units } from './units.js';

/** A name that theirs has and base lacks. For a move, `moving` is the draft's inode that gets the name. */
interface Arrival extends Addition {
  readonly moving?: Located;
  /** The kind of conflict to report if the name turns out to be taken. */
  readonly clash?: Clash;
  /** What the file was in base. */
  readonly from?: Entry;
}

function isEmptyFolder({ content, ignoredNames }: Joined): boolean {
  return !content && !ignoredNames;
}

export class Merge {
  readonly conflicts: Conflict[] = [];
  readonly left = new Map<Path, Left>();
  /** How many edits there were to make. */
  count = 0;
  private readonly arrivals: Arrival[] = [];
  private readonly locator: Locator;
  private readonly units: UnitEdits;
  /** Their folders at whose paths the draft has something ignored, which stays. */
  private readonly blocked = new Set<InodeNumber>();
  /** The files that are versioned on one of base and theirs, and ignored on the other. */
  private readonly switched: { number: InodeNumber; to: Entry }[] = [];
  /** For each inode that their side has replaced and the draft has kept, the number of its replacement. */
  private readonly replaced = new Map<InodeNumber, InodeNumber>();
  private edits!: Edits;
  /** True while an edit is being made that wins without a conflict. */
  private overrides = false;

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
    this.units = new UnitEdits(draft, trees, this.locator, options, job);
  }

  /**
   * Runs the merge. Every file is located before any name changes. Names are then freed before any is taken,
   * so that files can swap names.
   */
  async run(): Promise<void> {
    const { job, units } = this;
    if (this.options.coversIgnored) this.draft.coverIgnored();
    this.edits = await units.sort(await this.editsToMake());
    const updates = await this.locate(this.edits.updates);
    const moves = await this.locate(this.edits.moves);
    const removals = await this.locate(this.edits.removals.sort((a, b) => byPath(b.from, a.from)));
    const additions = this.edits.additions.filter(
      (each) => units.isWhole(each) || this.includesAddition(each.to),
    );
    this.count =
      new Set([...updates, ...moves].map(([{ to }]) => to.path)).size +
      removals.length +
      additions.length +
      units.contested.length;
    const each = async <Item extends Edit | [Edit, unknown]>(
      items: readonly Item[],
      act: (item: Item) => void | Promise<void>,
    ) => {
      for (const item of items) {
        this.overrides = units.overrides(Array.isArray(item) ? item[0] : item);
        await act(item);
        if (job.shouldYield) await job.yield();
      }
      this.overrides = false;
    };
    // A unit that they have removed is settled first, so that a folder above it can go too.
    const isGone = ({ kind, paths }: ChangedUnit) =>
      !kind.endings.some((end) => this.trees.theirs.resolve(paths.theirs + end));
    for (const unit of units.contested) if (isGone(unit)) await this.settle(unit);
    await each(updates, ([change, ours]) => this.update(change, ours));
    await each(moves, ([change, ours]) => this.startMove(change, ours));
    await each(removals, ([removal, ours]) => this.remove(removal, ours));
    const movesFirst = (a: Arrival, b: Arrival) =>
      byPath(a.to, b.to) || Number(!a.moving) - Number(!b.moving);
    await each([...this.arrivals, ...additions].sort(movesFirst), (arrival) => this.arrive(arrival));
    for (const unit of units.contested) if (!isGone(unit)) await this.settle(unit);
    await each(this.switched, ({ number, to }) => this.switchSide(number, to));
    for (const [old, number] of this.options.isLive ? this.replaced : []) {
      this.draft.renumber(old, number);
      if (job.shouldYield) await job.yield();
    }
  }

  private get onConflict(): MergeOptions['onConflict'] {
    return this.overrides ? 'theirsWins' : this.options.onConflict;
  }

  private async editsToMake(): Promise<Edits> {
    const { wasIgnored, includes } = this.options;
    const edits = await editsBetween(this.trees.base, this.trees.theirs, this.job);
    const spared = new Set(
      edits.removals.flatMap(({ from }) => (wasIgnored?.(from.inode, from.path) ? from.path : [])),
    );
    for (const path of spared)
      if (!spared.has(parentPath(path)) && (includes?.(path) ?? true))
        this.left.set(path, { path, why: 'unignored' });
    // A database or a repository must not lose the files that were added to it since.
    const units = new Units(this.options.source, this.trees.base);
    const isSpared = ({ from }: Removal) => spared.has(from.path) || spared.has(units.of(from)?.path ?? '/');
    const removals =
      spared.size > 0 ? edits.removals.filter((removal) => !isSpared(removal)) : edits.removals;
    return { ...edits, removals };
  }

  /** True if something of the draft is ignored, and must be left alone. The topmost ignored path is then noted. */
  private leavesIgnored(number: InodeNumber, place: Place): boolean {
    const { draft } = this;
    if (this.options.coversIgnored || !draft.isIgnored(number, place)) return false;
    if (this.leavesIgnored(place.parent, draft.inode(place.parent).places[0])) return true;
    const path = draft.pathAt(place);
    this.left.set(path, { path, why: 'ignored' });
    return true;
  }

  /** Makes a file ignored or versioned as theirs is, provided that it has their content. So nothing new enters history. */
  private switchSide(number: InodeNumber, to: Entry): void {
    const ours = this.draft.find(number);
    if (ours?.places.length === 1 && this.hasBytesOf(ours, to.inode))
      this.draft.setIgnored(ours.places[0], to.isIgnored);
  }

  private async settle(unit: ChangedUnit): Promise<void> {
    const { draft, trees, options, job } = this;
    const ours = draft.find(unit.ours?.number ?? 0);
    if (ours && this.leavesIgnored(ours.number, ours.places[0])) return;
    const outcome = await settleUnit(unit, {
      draft,
      trees,
      options,
      job,
      folderFor: (entry) => this.folderFor(entry),
    });
    if ('why' in outcome) this.left.set(outcome.path, outcome);
    else this.conflicts.push(outcome);
  }

  private async locate<Known extends { from: Entry; to?: Entry }>(edits: readonly Known[]) {
    const { includes } = this.options;
    const located: [Known, Located | undefined][] = [];
    for (const edit of edits) {
      const { from, to = from } = edit;
      if (isDirectory(from.inode)) this.locator.folder(from.inode.number);
      const ours = this.locator.entry(from);
      const isIncluded =
        !includes ||
        includes(from.path) ||
        includes(to.path) ||
        (ours && includes(this.draft.pathAt(ours.place))) ||
        this.units.isWhole(edit);
      if (isIncluded && !(ours && this.leavesIgnored(ours.number, ours.place))) located.push([edit, ours]);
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
    if (!this.overrides) this.conflicts.push({ path, clash, keptAs });
    return this.onConflict === 'theirsWins';
  }

  private touches(entry: Entry | undefined): boolean {
    return this.options.touch === true && !entry?.isIgnored;
  }

  private hasBytesOf(ours: Inode, other: Inode): boolean {
    return sameBytes(this.draft.volume.files, ours, other, this.options.source.files);
  }

  private async update({ from, to }: Change, located: Located | undefined): Promise<void> {
    const { draft, onConflict } = this;
    const [{ source }, touch] = [this.options, this.touches(to)];
    const [base, theirs] = [from.inode, to.inode];
    const isEdited = !sameBytes(source.files, base, theirs);
    if (!located) {
      if (isEdited && (this.clash(to.path, 'deleted') || onConflict === 'keepBoth'))
        this.arrivals.push({ to });
      return;
    }
    const ours = draft.inode(located.number);
    const path = draft.pathAt(located.place);
    if (from.isIgnored !== to.isIgnored) this.switched.push({ number: ours.number, to });
    let { content, mtime } =
      !touch && sameTime(ours.mtime, base.mtime) ? { ...ours, mtime: theirs.mtime } : ours;
    if (isEdited && !this.hasBytesOf(ours, theirs)) {
      // What they have kept out of history must not enter it through a file that is versioned here.
      const wouldLeak = to.isIgnored && !draft.isIgnored(ours.number, located.place);
      if (wouldLeak && from.isIgnored) {
        if (onConflict === 'giveUp' || located.hasMoved) this.clash(path, 'unignored');
        return void (onConflict !== 'giveUp' && this.arrivals.push({ to, clash: 'unignored' }));
      }
      const isOursEdited = !this.hasBytesOf(ours, base);
      const merged = isOursEdited ? await this.mergeText({ base, ours, theirs }, path) : undefined;
      if (
        isOursEdited &&
        !merged &&
        onConflict !== 'giveUp' &&
        (onConflict === 'keepBoth' || !isFile(ours))
      ) {
        return void this.arrivals.push({ to, clash: 'content', from });
      }
      if (isOursEdited && !merged && !this.clash(path, 'content')) return;
      if (wouldLeak) draft.setIgnored(located.place, true);
      content = merged ? merged.content : contentFrom(source, theirs.content, draft.volume, ours.content);
      mtime = touch || merged ? now() : theirs.mtime;
    }
    if (isFile(ours) !== isFile(base)) return;
    if (ours.number === base.number && theirs.number !== base.number)
      this.replaced.set(ours.number, theirs.number);
    const { attributes, clashes } = mergeAttributes({ base, ours, theirs });
    if (clashes) this.clash(path, 'attributes');
    if (
      content !== ours.content ||
      !sameTime(mtime, ours.mtime) ||
      !sameOwnerAndMode(ours, { ...ours, ...attributes })
    )
      draft.update(ours.number, { ...attributes, content, mtime });
  }

  private async mergeText(sides: Sides<Inode>, path: Path): Promise<{ content: List } | undefined> {
    const { source, markers } = this.options;
    const clean = await mergeText(this.draft.volume, source, sides);
    const marked = !clean && markers ? await mergeText(this.draft.volume, source, sides, markers) : undefined;
    if (marked) this.conflicts.push({ path, clash: 'content', isMarked: true });
    return clean ?? marked;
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
      if (this.onConflict === 'keepBoth' && !isEmptyFolder(inode)) this.clash(path, 'content');
      if (!inode.content) draft.unlink(ours.place);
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

  private async arrive({ to, isLink, moving, from, clash = 'taken' }: Arrival): Promise<void> {
    const { draft, made } = this;
    if (!moving && this.blocked.has(to.place.parent)) return void this.blocked.add(to.inode.number);
    const parent = await this.folderFor(to);
    let place = { parent: parent ?? ROOT, name: to.place.name };
    if (parent === undefined || (moving && draft.isInside(place, moving.number))) {
      this.clash(to.path, parent === undefined ? 'folder' : 'moved');
      return moving && this.putBack(moving);
    }
    const there = draft.at(place);
    const [nearest, nearestPlace] = there ? [there.number, place] : [parent, draft.inode(parent).places[0]];
    if (!moving && this.leavesIgnored(nearest, nearestPlace)) return void this.blocked.add(to.inode.number);
    if (there && !moving && this.hasBytesOf(there, to.inode)) {
      if (isDirectory(there) && !draft.isIgnored(there.number, place)) draft.setIgnored(place, to.isIgnored);
      return void made.set(to.inode.number, there.number);
    }
    if (there && this.onConflict === 'keepBoth') {
      const { name: side, isLive } = this.options;
      place = placeBeside(draft, place, { side, outdated: isLive ? from?.inode : undefined });
      await draft.removeAll(place, this.job);
      this.clash(to.path, clash, draft.pathAt(place));
    } else if (there && this.clash(draft.pathAt(place), clash)) {
      await draft.removeAll(place, this.job);
    } else if (there) {
      return moving && this.putBack(moving);
    }
    const twin = isLink ? this.locator.itself(to.inode.number) : draft.find(made.get(to.inode.number) ?? 0);
    const isShared = twin && to.inode.places.length > 1;
    draft.attach(place, moving?.number ?? (isShared ? twin.number : this.create(to)), to.isIgnored);
  }

  private create(entry: Entry): InodeNumber {
    const [{ draft, options }, theirs] = [this, entry.inode];
    const content = isFile(theirs) ? contentFrom(options.source, theirs.content, draft.volume) : undefined;
    const kept =
      options.isOfBranch && !draft.find(theirs.number) && !draft.base.drive.find(theirs.number)
        ? theirs.number
        : undefined;
    const number = draft.create(
      { ...theirs, content, mtime: this.touches(entry) ? now() : theirs.mtime },
      kept,
    );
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
    draft.attach(draft.at(home) ? placeBeside(draft, home, { side: this.options.name }) : home, number);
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
      !(this.onConflict === 'giveUp' && this.numberInBase(parent))
    )
      await this.arrive({ to: entryIn(theirs, theirs.inode(parent)) });
    return this.existingFolder(parent);
  }
}
