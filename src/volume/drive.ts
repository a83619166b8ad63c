import type { List } from '../flexlist/node.js';
import { FolderRole, type Joined, joined, roleOf } from '../format/ignored.js';
import { hasPlace, type Inode, type Place } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { unlessDamaged } from '../util/errors.js';
import { type Path, Tree } from './tree.js';

/** The drive: a version's tree together with an ignored tree. As a `Tree`, it has the files of both. */
export class Drive extends Tree {
  /** The ignored tree, even while it is hidden. */
  readonly ignored: Tree | undefined;

  /**
   * `hidesIgnored` is true while the ignored tree fits another tip, as after a mount of another branch. The drive then shows no
   * ignored files, and no rule applies.
   */
  constructor(
    readonly versioned: Tree,
    ignored?: List,
    readonly hidesIgnored = false,
  ) {
    const { nodes, names, root } = versioned;
    super(nodes, names, root);
    this.ignored = ignored && new Tree(nodes, names, ignored);
  }

  override get ignoredRoot(): List {
    return this.hidesIgnored ? undefined : this.ignored?.root;
  }

  /** Damage to the ignored tree does not hide a versioned file. */
  override find(number: InodeNumber): Joined | undefined {
    const [inode, ignored] = [super.find(number), this.hidesIgnored ? undefined : this.ignored];
    return ignored
      ? joined(inode, inode ? unlessDamaged(() => ignored.find(number)) : ignored.find(number))
      : inode;
  }

  override isIgnored(number: InodeNumber, place: Place): boolean {
    const inode = this.ignoredRoot && unlessDamaged(() => this.ignored?.find(number));
    return inode !== undefined && roleOf(inode) === FolderRole.ignored && hasPlace(inode, place);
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
