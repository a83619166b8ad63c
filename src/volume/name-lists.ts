import type { Binary } from '../encoding/bytes.js';
import type { ListEditor } from '../flexlist/editor.js';
import type { List } from '../flexlist/node.js';
import { findKey, leavesFrom, touchFrom } from '../flexlist/search.js';
import type { Cipher } from '../format/cipher.js';
import type { Joined } from '../format/ignored.js';
import { entriesOf, nameKey, namesLeaf, type Entry } from '../format/names.js';

/**
 * The listing positions reserved for each key. A key is 48 bits of a salted hash, so two names almost never
 * share one.
 */
const SLOTS = 16;

export interface PlacedEntry extends Entry {
  /**
   * The entry's position in a listing. It is at least `SLOTS`, and is not affected by names with other keys.
   */
  readonly position: number;
}

/** Merges two listings by position. A name that is in both comes once. */
function* merged(entries: Iterable<PlacedEntry>, others: Iterator<PlacedEntry>): Generator<PlacedEntry> {
  let other = others.next();
  for (const entry of entries) {
    for (; !other.done && other.value.position <= entry.position; other = others.next())
      if (other.value.name !== entry.name) yield other.value;
    yield entry;
  }
  for (; !other.done; other = others.next()) yield other.value;
}

/**
 * Reads and edits the lists that are keyed by a salted hash of a name: directories, tags, refs and commit
 * ids.
 */
export class NameLists {
  /** Creating a file asks for the same key three times. */
  private last: { name?: Binary; key: number } = { key: 0 };

  constructor(
    private readonly editor: ListEditor,
    readonly salt: Binary,
    private readonly cipher: Cipher,
    /** Only this many bytes of a name go into its key. */
    private readonly keyBytes = Infinity,
  ) {}

  find(list: List, name: Binary): Entry | undefined {
    return list && this.entriesAt(list, this.keyOf(name)).find((entry) => entry.name === name);
  }

  /** The entries that share a name's key. */
  alike(list: List, name: Binary): Entry[] {
    return this.entriesAt(list, this.keyOf(name));
  }

  /** Adds an entry, or replaces the one with its name. */
  put(list: List, entry: Entry): List {
    const key = this.keyOf(entry.name);
    const others = this.entriesAt(list, key).filter(({ name }) => name !== entry.name);
    return this.editor.put(list, namesLeaf(key, [...others, entry], this.cipher));
  }

  /** Removes a name. With `target`, it does so only if the name leads there. */
  remove(list: List, name: Binary, target?: number): List {
    if (!list) return list;
    const key = this.keyOf(name);
    const entries = this.entriesAt(list, key);
    const others = entries.filter(
      (entry) => entry.name !== name || entry.target !== (target ?? entry.target),
    );
    if (others.length === entries.length) return list;
    return others.length > 0
      ? this.editor.put(list, namesLeaf(key, others, this.cipher))
      : this.editor.remove(list, key);
  }

  /** The entries whose position is above `after`. */
  *entries(list: List, after = 0): Generator<PlacedEntry> {
    for (const leaf of leavesFrom(this.editor.source, list, Math.floor(after / SLOTS))) {
      let position = leaf.key * SLOTS;
      for (const { name, target, type, note } of entriesOf(leaf, this.cipher)) {
        if (position > after) yield { name, target, type, note, position };
        position++;
      }
    }
  }

  /** As `entries`, for all the names of a folder of the drive. */
  entriesOfFolder({ content, ignoredNames }: Joined, after = 0): Generator<PlacedEntry> {
    const entries = this.entries(content, after);
    return ignoredNames ? merged(entries, this.entries(ignoredNames, after)) : entries;
  }

  findInFolder({ content, ignoredNames }: Joined, name: Binary): Entry | undefined {
    return this.find(content, name) ?? this.find(ignoredNames, name);
  }

  /** Reads about `count` entries after a position, only so that a store that lacks them fetches them. */
  touch(list: List, after: number, count: number): void {
    touchFrom(this.editor.source, list, Math.floor(after / SLOTS), count);
  }

  private keyOf(name: Binary): number {
    if (name !== this.last.name)
      this.last = { name, key: nameKey(this.editor.hasher, this.salt, name.slice(0, this.keyBytes)) };
    return this.last.key;
  }

  private entriesAt(list: List, key: number): Entry[] {
    return entriesOf(findKey(this.editor.source, list, key), this.cipher);
  }
}
