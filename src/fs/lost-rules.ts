import type { Binary } from '../encoding/bytes.js';
import type { Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { holdsRules, RULE_FILE } from '../volume/ignore-rules/patterns.js';

/**
 * The folders whose ignore file has been deleted. Their rules are applied again (a review) only once deletions stop or someone
 * reads history. Otherwise every ignored file would enter a version in the middle of `rm -r`, or of an editor's save.
 */
export class LostRules {
  readonly folders = new Set<InodeNumber>();
  private removedAt = -Infinity;

  /** When a name was last removed while a review was waiting, in `performance.now` time. */
  get lastRemoval(): number {
    return this.removedAt;
  }

  noteRemoval(folder: InodeNumber, name: Binary): void {
    if (holdsRules(name)) this.folders.add(folder);
    if (this.folders.size > 0) this.removedAt = performance.now();
  }

  /** Drops the folders that need no review: those that were deleted, and those with a new ignore file, whose save reviews them. */
  noteSaved(inodes: Iterable<Inode>): void {
    for (const { number, places } of this.folders.size > 0 ? inodes : []) {
      if (places.length === 0) this.folders.delete(number);
      for (const { parent, name } of places) if (name === RULE_FILE) this.folders.delete(parent);
    }
  }
}
