/** Finding paths under a root, in a way that a verifier can repeat. */
import type { Binary, Hash, Hasher } from '../encoding/bytes.js';
import type { Leaf, Link, NodeSource } from '../flexlist/node.js';
import { findKey, leavesFrom, search, type Found } from '../flexlist/search.js';
import type { Cipher } from '../format/cipher.js';
import { ROOT, inodeOf, isDirectory, modeOf } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { entriesOf, nameKey } from '../format/names.js';
import { DamageError, LostNodeError } from '../util/errors.js';

/**
 * What a lookup by name needs. The salt comes from the prover, but a wrong salt can only make a lookup fail,
 * since the leaf holds the name itself.
 */
export interface Naming {
  readonly hasher: Hasher;
  readonly salt: Binary;
  readonly cipher: Cipher;
}

export const SALT_BYTES = 16;

const BAD_FOLDER = 'a folder on the way to it is damaged';

function inodeAt(source: NodeSource, tree: Link, number: InodeNumber): Found {
  const found = search(source, tree, 'key', number);
  if (found.leaf.key !== number) throw new DamageError(`inode ${number} is missing`);
  return found;
}

function namesIn(inode: Leaf, cipher: Cipher): Link | undefined {
  return isDirectory({ mode: modeOf(inode, cipher) }) ? inode.weighedList : undefined;
}

function lookUp(source: NodeSource, directory: Leaf, name: Binary, { hasher, salt, cipher }: Naming) {
  const leaf = findKey(source, namesIn(directory, cipher), nameKey(hasher, salt, name));
  return entriesOf(leaf, cipher).find((entry) => entry.name === name)?.target;
}

export function findPath(source: NodeSource, tree: Link, path: Binary, naming: Naming): Found {
  let found = inodeAt(source, tree, ROOT);
  for (const name of path.split('/')) {
    const target = lookUp(source, found.leaf, name, naming);
    if (target === undefined) throw new DamageError('the proof does not show the path');
    found = inodeAt(source, tree, target);
  }
  return found;
}

/**
 * Checks that an inode can be reached by its path. A lost folder hides every file under it from a reader,
 * even if their inodes and blocks are intact.
 */
export class NameChecker {
  /** For each tree, the inodes that are known to be reachable. */
  private readonly reached = new Map<Hash, Set<InodeNumber>>();

  constructor(
    private readonly source: NodeSource,
    private readonly naming: Naming,
  ) {}

  /**
   * Looks up an inode's first name in its folder, that folder's name in its own, and so on up to the root.
   */
  check(tree: Link, inode: Leaf): void {
    const reached = this.reached.get(tree.hash) ?? new Set([ROOT]);
    this.reached.set(tree.hash, reached);
    const way = new Set<InodeNumber>();
    while (!reached.has(inode.key)) {
      const parent = way.has(inode.key) ? undefined : this.parentOf(tree, inode);
      if (!parent) throw new DamageError(BAD_FOLDER);
      way.add(inode.key);
      inode = parent;
    }
    for (const number of way) reached.add(number);
  }

  private parentOf(tree: Link, inode: Leaf): Leaf | undefined {
    const { source, naming } = this;
    try {
      const place = inodeOf(inode, naming.cipher).places.at(0);
      const parent = place && inodeAt(source, tree, place.parent).leaf;
      return parent && lookUp(source, parent, place.name, naming) === inode.key ? parent : undefined;
    } catch (error) {
      if (error instanceof LostNodeError) throw new LostNodeError(BAD_FOLDER, error.hash);
      if (error instanceof DamageError) return undefined;
      throw error;
    }
  }
}

/** Returns the inode `top` and every inode under it, each once, in the order of the inode table. */
export function inodesUnder(source: NodeSource, tree: Link, top: Found, cipher: Cipher): Found[] {
  const inodes = new Map([[top.leaf.key, top]]);
  for (const { leaf } of inodes.values()) {
    for (const names of leavesFrom(source, namesIn(leaf, cipher))) {
      for (const { target } of entriesOf(names, cipher)) inodes.set(target, inodeAt(source, tree, target));
    }
  }
  return [...inodes.values()].sort((a, b) => a.weight - b.weight);
}
