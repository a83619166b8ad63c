/** The leaves of a list that is found by name: a directory, or the tags. */
import { leadingNumber, type Binary, type Hasher } from '../encoding/bytes.js';
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf } from '../flexlist/node.js';
import type { Cipher } from './cipher.js';
import { Kind } from './kinds.js';

export interface Entry {
  readonly name: Binary;
  /** An inode number in a directory, a version number among the tags. */
  readonly target: number;
  /** The file-type bits of the inode's mode; 0 for a tag. */
  readonly type: number;
  /** Only with the type `NOTED`. */
  readonly note?: Binary;
}

/** The type of a ref, which no file has. */
export const NOTED = 0o170000;

const scratch = new Writer();

/** From 1 to 2^48. Sorting by a salted hash gives readdir positions that no other change can move. */
export function nameKey(hasher: Hasher, salt: Binary, name: Binary): number {
  return 1 + leadingNumber(hasher(scratch.reset().byte(Kind.names).fixed(salt).fixed(name).view()), 6);
}

/** A leaf holds every entry whose name has its key: nearly always one. */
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
