/** Finding paths under a root, in a way that a verifier can repeat. */
import type { Binary, Hasher } from '../encoding/bytes.js';
import { DamageError } from '../errors.js';
import type { Leaf, Link, NodeSource } from '../flexlist/node.js';
import { findKey, leavesFrom, search, type Found } from '../flexlist/search.js';
import type { Cipher } from '../format/cipher.js';
import { ROOT, isDirectory, modeOf } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { entriesOf, nameKey } from '../format/names.js';

/** The salt comes from the prover. A wrong one can only fail to find a name, since the leaf holds the name itself. */
export interface Naming {
  readonly hasher: Hasher;
  readonly salt: Binary;
  readonly cipher: Cipher;
}

export const SALT_BYTES = 16;

function inodeAt(source: NodeSource, tree: Link, number: InodeNumber): Found {
  const found = search(source, tree, 'key', number);
  if (found.leaf.key !== number) throw new DamageError(`inode ${number} is missing`);
  return found;
}

function namesIn(inode: Leaf, cipher: Cipher): Link | undefined {
  return isDirectory({ mode: modeOf(inode, cipher) }) ? inode.weighedList : undefined;
}

export function findPath(
  source: NodeSource,
  tree: Link,
  path: Binary,
  { hasher, salt, cipher }: Naming,
): Found {
  let found = inodeAt(source, tree, ROOT);
  for (const name of path.split('/')) {
    const entries = entriesOf(
      findKey(source, namesIn(found.leaf, cipher), nameKey(hasher, salt, name)),
      cipher,
    );
    const entry = entries.find((each) => each.name === name);
    if (!entry) throw new DamageError('the proof does not show the path');
    found = inodeAt(source, tree, entry.target);
  }
  return found;
}

/** An inode and every one under it, each once, in the order of the tree. */
export function inodesUnder(source: NodeSource, tree: Link, top: Found, cipher: Cipher): Found[] {
  const inodes = new Map([[top.leaf.key, top]]);
  for (const { leaf } of inodes.values()) {
    for (const names of leavesFrom(source, namesIn(leaf, cipher))) {
      for (const { target } of entriesOf(names, cipher)) inodes.set(target, inodeAt(source, tree, target));
    }
  }
  return [...inodes.values()].sort((a, b) => a.weight - b.weight);
}
