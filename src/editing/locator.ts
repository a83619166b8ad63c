import { ROOT, isDirectory, samePlace, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { placesOnlyIn } from '../volume/changed-inodes.js';
import { isBackupOf } from '../volume/editor-files.js';
import type { Tree } from '../volume/tree.js';
import type { Entry } from './edits.js';
import type { TreeDraft } from './tree-draft.js';

export interface Located {
  readonly number: InodeNumber;
  readonly place: Place;
  /** True if the file has a different name or folder than it had in the older tree. */
  readonly hasMoved: boolean;
}

/** Yields the inode that replaced `inode` in a save, then the one that replaced that, and so on. */
export type Successors = (inode: Inode) => Iterable<{ number: InodeNumber }>;

/** Finds the files of an older tree in a draft, where they may have been moved, or replaced by a save. */
export class Locator {
  private readonly folders = new Map<InodeNumber, InodeNumber | undefined>();

  /** `revived` maps inodes that an earlier merge has recreated to their numbers in the draft. */
  constructor(
    private readonly draft: TreeDraft,
    private readonly base: Tree,
    private readonly revived: ReadonlyMap<InodeNumber, InodeNumber>,
    private readonly successors?: Successors,
  ) {}

  /** The same inode in the draft, wherever it is linked. Replacements by a save do not count. */
  itself(number: InodeNumber): Inode | undefined {
    return this.draft.find(number) ?? this.draft.find(this.revived.get(number) ?? 0);
  }

  folder(number: InodeNumber): InodeNumber | undefined {
    if (!this.folders.has(number)) {
      const inode = this.base.inode(number);
      this.folders.set(
        number,
        this.itself(number)?.number ?? this.entry({ inode, place: inode.places[0] })?.number,
      );
    }
    return this.folders.get(number);
  }

  entry({ inode, place }: Pick<Entry, 'inode' | 'place'>): Located | undefined {
    if (inode.number === ROOT) return { number: ROOT, place, hasMoved: false };
    const itself = this.itself(inode.number);
    const slot = { parent: this.folder(place.parent) ?? 0, name: place.name };
    const there = this.draft.at(slot);
    if (there && there.number === itself?.number)
      return { number: there.number, place: slot, hasMoved: false };
    const movedTo = itself && placesOnlyIn(itself, inode).at(0);
    const isReplaced = this.canReplace(there, inode);
    if (movedTo && !(isReplaced && isBackupOf(movedTo, slot)))
      return { number: itself.number, place: movedTo, hasMoved: true };

    // The file may have been both moved and replaced by a save, in either order.
    for (const next of (!itself && this.successors?.(inode)) || []) {
      const successor = this.draft.find(next.number);
      const now = successor?.places.at(0);
      if (now && this.canReplace(successor, inode))
        return { number: (successor as Inode).number, place: now, hasMoved: !samePlace(now, slot) };
    }
    return isReplaced ? { number: (there as Inode).number, place: slot, hasMoved: false } : undefined;
  }

  private canReplace(there: Inode | undefined, inode: Inode): boolean {
    return there !== undefined && isDirectory(there) === isDirectory(inode) && !this.base.find(there.number);
  }
}
