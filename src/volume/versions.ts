import { fromBinary, leadingNumber } from '../encoding/bytes.js';
import { sha256 } from '../encoding/sha256.js';
import type { Link, List } from '../flexlist/node.js';
import { findKey, leavesFrom, search } from '../flexlist/search.js';
import type { LeafSource } from '../format/cipher.js';
import type { VersionNumber } from '../format/kinds.js';
import { detailsOf, versionOf, type Version } from '../format/version.js';
import { UnableError } from '../util/errors.js';
import type { NameLists } from './name-lists.js';
import { Tree, type DirectoryPaths } from './tree.js';

/** Reads one state of layer 2: the versions of every branch. */
export class Versions {
  constructor(
    readonly nodes: LeafSource,
    private readonly names: NameLists,
    readonly root: Link,
  ) {}

  get count(): number {
    return this.root.rank;
  }

  get newest(): Version {
    return versionOf(search(this.nodes, this.root, 'key', Infinity).leaf, this.nodes.cipher);
  }

  has(number: VersionNumber): boolean {
    return this.rootOf(number) !== undefined;
  }

  /** A version's inode table, without decoding the rest. */
  rootOf(number: VersionNumber): List {
    return findKey(this.nodes, this.root, number)?.lists[0];
  }

  find(number: VersionNumber): Version | undefined {
    const leaf = findKey(this.nodes, this.root, number);
    return leaf && versionOf(leaf, this.nodes.cipher);
  }

  /**
   * A short hash that tells a version from another with the same number in a copy that has diverged. It needs
   * no key, and pruning other versions does not change it.
   */
  stampOf(number: VersionNumber): number | undefined {
    const leaf = findKey(this.nodes, this.root, number);
    return leaf && leadingNumber(sha256(fromBinary(detailsOf(leaf))), 6);
  }

  get(number: VersionNumber): Version {
    const version = this.find(number);
    if (version) return version;
    const newest = this.newest.number;
    const why = number < newest ? 'it was pruned' : `the newest is ${newest}`;
    throw new UnableError(`there is no version ${number}: ${why}; flexfs log lists the versions`);
  }

  /** How many versions come before this one. */
  rankOf(number: VersionNumber): number {
    return search(this.nodes, this.root, 'key', number).rank;
  }

  /** The version with this many before it. */
  atRank(rank: number): Version {
    return versionOf(search(this.nodes, this.root, 'rank', rank).leaf, this.nodes.cipher);
  }

  /** Yields the versions from `number` on, including that one, in ascending or descending order. */
  *from(number: VersionNumber, backward = false): Generator<Version> {
    for (const leaf of leavesFrom(this.nodes, this.root, number, backward))
      yield versionOf(leaf, this.nodes.cipher);
  }

  parentOf({ parent }: Version): Version | undefined {
    return parent === undefined ? undefined : this.get(parent);
  }

  treeOf(version: Version, paths?: DirectoryPaths): Tree {
    return new Tree(this.nodes, this.names, version.tree, paths);
  }
}
