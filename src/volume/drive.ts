import type { Head } from '../format/head.js';
import { FolderRole, type Joined, joined, roleOf } from '../format/ignored.js';
import type { Inode } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Version } from '../format/version.js';
import { type Path, Tree } from './tree.js';

type Source = Pick<Tree, 'nodes' | 'names'> & { readonly head: Head; readonly tip: Version };

/** The drive: a tip together with the ignored tree. As a `Tree`, it has the files of both. */
export class Drive extends Tree {
  /** The tip's tree alone. */
  readonly versioned: Tree;
  /** The ignored tree, even while it is hidden. */
  readonly ignored: Tree | undefined;
  /**
   * True while the ignored tree fits another tip, as after a mount of another branch. The drive then shows no ignored files, and
   * no rule applies.
   */
  readonly hidesIgnored: boolean;
  /** How many ignored files and folders there are. */
  readonly ignoredCount: number;

  constructor({ nodes, names, head: { ignored }, tip }: Source) {
    super(nodes, names, tip.tree);
    this.versioned = new Tree(nodes, names, tip.tree);
    this.ignored = ignored?.tree && new Tree(nodes, names, ignored.tree);
    this.hidesIgnored = this.ignored !== undefined && ignored?.beside !== tip.number;
    this.ignoredCount = ignored?.count ?? 0;
  }

  override find(number: InodeNumber): Joined | undefined {
    return joined(super.find(number), this.hidesIgnored ? undefined : this.ignored?.find(number));
  }

  /** The ignored file or folder at a path, if there is one. */
  ignoredAt(path: Path): Inode | undefined {
    const inode = this.ignored?.resolve(path);
    return inode && roleOf(inode) === FolderRole.ignored ? inode : undefined;
  }

  /** The ignored files and folders at or under a path. */
  *ignoredUnder(top: Path): Generator<{ path: Path; inode: Inode }> {
    const inode = this.ignored?.resolve(top);
    for (const entry of (inode && this.ignored?.walk(inode, top)) ?? [])
      if (roleOf(entry.inode) === FolderRole.ignored) yield entry;
  }
}
