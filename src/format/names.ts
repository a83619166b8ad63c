/** The leaves of a list that is searched by name: a directory, the tags, or Git's commits and refs. */
import { leadingNumber, type Binary, type Hasher } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf } from '../flexlist/node.js';
import type { Cipher } from './cipher.js';
import { Kind } from './kinds.js';

export interface Entry {
  readonly name: Binary;
  /** An inode number in a directory, and a version number in the other lists. */
  readonly target: number;
  /** The file-type bits of the inode's mode; 0 for a tag. */
  readonly type: number;
  /** A Git ref's encoded tag objects. Present only if `type` is `NOTED`. */
  readonly note?: Binary;
}

/** The type of an entry that has a note, which is a Git ref. No file has these type bits. */
export const NOTED = 0o170000;

const scratch = new Writer();

/**
 * The key of a name, from 1 to 2^48. Sorting by a salted hash gives each name a readdir position that adding
 * or removing other names cannot move.
 */
export function nameKey(hasher: Hasher, salt: Binary, name: Binary): number {
  return 1 + leadingNumber(hasher(scratch.reset().byte(Kind.names).fixed(salt).fixed(name).view()), 6);
}

/** Makes the leaf for all the entries whose names hash to `key`. There is nearly always just one. */
export function namesLeaf(key: number, entries: readonly Entry[], cipher: Cipher): Leaf {
  const out = scratch.reset();
  out.list(entries, ({ name, target, type, note = '' }) => {
    out
      .binary(name)
      .uint(target)
      .byte(type >> 12);
    if (type === NOTED) out.binary(note);
  });
  const data = cipher.encrypt(out.toBinary());
  return new Leaf(Kind.names, key, 1, data.length, data);
}

export function entriesOf(leaf: Leaf | undefined, cipher: Cipher): Entry[] {
  if (!leaf) return [];
  const input = Reader.of(cipher.decrypt(leaf.data));
  return input.list(() => {
    const entry = { name: input.binary(), target: input.uint(), type: input.byte() << 12 };
    return entry.type === NOTED ? { ...entry, note: input.binary() } : entry;
  });
}

export const NAME_MAX = 255;
