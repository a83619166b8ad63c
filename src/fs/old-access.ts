/**
 * Checks permissions in old versions. A user other than root and the mount's owner needs a permission both then and now, so
 * that `chmod 600`, or a move into a private folder, also hides what the file held before.
 */
import { ACCESS_ACL, type Acl, aclIn, AclTag } from '../format/acl.js';
import { type Inode, isDirectory, type Place, ROOT } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import { type Version, leadsTo } from '../format/version.js';
import { Fates } from '../history/fates.js';
import { unless } from '../util/errors.js';
import { finish } from '../util/job.js';
import { OWN_IDS } from '../util/system.js';
import { type Path, splitPath } from '../volume/tree.js';
import { isRefusal, Refusal } from './errno.js';
import type { LiveInode } from './live-inode.js';
import type { LiveTree } from './live-tree.js';
import { factsOf } from './processes.js';
import type { Caller } from './types.js';

/** A bit of the mode, as it is for others. */
export enum Permission {
  search = 1,
  read = 4,
}

/** The entries that decide, with the mask applied. Linux passes over an ACL whose mask is empty. */
function entriesOf({ mode, gid, xattrs }: Inode): Acl {
  const mask = (mode >> 3) & 7;
  const acl = (mask > 0 && aclIn(xattrs, ACCESS_ACL)) || [
    { tag: AclTag.owningGroup, permissions: mask, id: gid },
  ];
  return acl.map(({ tag, permissions, id }) =>
    tag === AclTag.owningGroup
      ? { tag: AclTag.group, permissions: permissions & mask, id: gid }
      : { tag, permissions: permissions & mask, id },
  );
}

export function mayAccess(inode: Inode, caller: Caller, wanted: Permission): boolean {
  const allows = ({ permissions }: { permissions: number }) => (permissions & wanted) !== 0;
  if (caller.uid === 0) return true;
  if (caller.uid === inode.uid) return allows({ permissions: inode.mode >> 6 });
  const entries = entriesOf(inode);
  const own = entries.find(({ tag, id }) => tag === AclTag.user && id === caller.uid);
  if (own) return allows(own);
  const groups = entries.filter(({ tag }) => tag === AclTag.group);
  const others = allows({ permissions: inode.mode });
  if ((others && groups.every(allows)) || groups.some((entry) => entry.id === caller.gid && allows(entry)))
    return true;
  // A caller whose groups cannot be found gets only what every group would, which is the case above.
  const ids = factsOf(caller.pid)?.groups;
  const matching = groups.filter(({ id }) => id === caller.gid || ids?.includes(id));
  return ids !== undefined && (matching.length > 0 ? matching.some(allows) : others);
}

/** True for a user who cannot read the store itself. */
export function isOtherUser({ uid }: Caller): boolean {
  return uid !== 0 && uid !== OWN_IDS.uid;
}

export class OldAccess {
  private readonly fates: Fates;

  constructor(private readonly live: LiveTree) {
    this.fates = new Fates(live.volume);
  }

  /** True if the caller had a permission on an inode of a version, and has it now. */
  allows(version: Version, inode: Inode, caller: Caller, wanted: Permission): boolean {
    return mayAccess(inode, caller, wanted) && this.allowsNow(version, inode, caller, wanted);
  }

  allowsNow(version: Version, inode: Inode, caller: Caller, wanted: Permission | undefined): boolean {
    return !isOtherUser(caller) || finish(this.judge(version, inode, caller, wanted));
  }

  /** The folder at a path of a version. Throws EACCES if the caller may not search a folder above it. */
  folderFor(version: Version, path: Path, caller: Caller): Inode | undefined {
    const tree = this.live.volume.versions.treeOf(version);
    let inode: Inode | undefined = tree.inode(ROOT);
    for (const step of splitPath(path)) {
      if (!this.allows(version, inode, caller, Permission.search)) throw new Refusal('EACCES');
      inode = tree.child(inode, step);
      if (!inode || !isDirectory(inode)) return undefined;
    }
    return inode;
  }

  /**
   * Whether the caller can reach, and has the permission `wanted` on, all that an old inode has become: each file that is in the
   * drive as it is there, and each that was deleted as it last was. It yields after each, since a file that has been saved
   * by renaming many times has become many.
   */
  *judge(
    version: Version,
    inode: Inode,
    caller: Caller,
    wanted: Permission | undefined,
    folders = new Map<InodeNumber, boolean>(),
  ): Generator<void, boolean> {
    const { versions, tip, kind } = this.live.volume;
    const permits = (each: Inode) => wanted === undefined || mayAccess(each, caller, wanted);
    const permitsLive = (each: LiveInode) =>
      permits(each) && each.places.some((place) => this.reaches(place, caller));
    const tree = versions.treeOf(version);
    // An ignored file is in no version, so only the drive shows that the inode, or its path, has become one.
    const present = [
      this.liveInode(inode.number),
      ...inode.places.map((place) => this.liveAt(tree.pathAt(place))),
    ];
    if (!present.every((each) => !each || isDirectory(each) !== isDirectory(inode) || permitsLive(each)))
      return false;

    const others = leadsTo(version, tip)
      ? []
      : kind.branches(this.live.volume).map((each) => versions.get(each.tip));
    for (const end of [tip, ...others.filter((each) => leadsTo(version, each))]) {
      for (const fate of this.fates.of(version, inode, end)) {
        yield;
        if (!fate) continue;
        const live = end === tip ? this.liveInode(fate.inode.number) : undefined;
        // An ignored file's last permissions are not recorded. If it was ignored where it lay, a file that now has its path can vouch for it.
        if (fate.isIgnored && !live && (fate.path === undefined || !this.liveAt(fate.path))) return false;
        if (live ? !permitsLive(live) : !permits(fate.inode)) return false;
        if (live || fate.inode.number === ROOT) continue;
        for (const { parent } of fate.inode.places) {
          if (folders.has(parent)) continue;
          const last = versions.get(fate.version);
          // A folder that has taken the place of one that it was in would otherwise be judged for ever.
          folders.set(parent, true);
          const folder = versions.treeOf(last).inode(parent);
          folders.set(parent, yield* this.judge(last, folder, caller, Permission.search, folders));
        }
        if (!fate.inode.places.some(({ parent }) => folders.get(parent))) return false;
      }
    }
    return true;
  }

  private liveInode(number: InodeNumber): LiveInode | undefined {
    const inode = unless(isRefusal, () => this.live.get(number));
    return inode?.places.length ? inode : undefined;
  }

  private liveAt(path: Path): LiveInode | undefined {
    let inode = this.liveInode(ROOT);
    for (const name of splitPath(path)) {
      const entry =
        inode && isDirectory(inode) ? this.live.volume.names.findInFolder(inode, name) : undefined;
      inode = entry && this.liveInode(entry.target);
    }
    return inode;
  }

  /** True if the caller may search every folder of the drive above a place. */
  private reaches({ parent, name }: Place, caller: Caller): boolean {
    for (let number = parent; name !== '';) {
      const folder = this.live.get(number);
      if (!mayAccess(folder, caller, Permission.search)) return false;
      if (number === ROOT) break;
      number = folder.places[0].parent;
    }
    return true;
  }
}
