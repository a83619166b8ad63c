import type { Binary } from '../encoding/bytes.js';
import type { Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { RULE_FILE } from '../volume/ignore-rules/patterns.js';

/**
 * The folders that have lost their rule file, and whose review is put off until names stop being removed or someone looks
 * at history. Otherwise all that is ignored would enter a version in the middle of `rm -r`, or of an editor's save.
 */
export class LostRules {
  readonly folders = new Set<InodeNumber>();
  private removedAt = -Infinity;

  /** When a name was last removed while a review was waiting, in `performance.now` time. */
  get lastRemoval(): number {
    return this.removedAt;
  }

  noteRemoval(folder: InodeNumber, name: Binary): void {
    if (name === RULE_FILE) this.folders.add(folder);
    if (this.folders.size > 0) this.removedAt = performance.now();
  }

  /** A folder needs no review if it is gone, or if it has a rule file again, whose save makes one. */
  noteSaved(inodes: Iterable<Inode>): void {
    for (const { number, places } of this.folders.size > 0 ? inodes : []) {
      if (places.length === 0) this.folders.delete(number);
      for (const { parent, name } of places) if (name === RULE_FILE) this.folders.delete(parent);
    }
  }
}
