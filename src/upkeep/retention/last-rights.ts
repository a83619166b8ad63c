/**
 * Other users may read a file's old versions only if they can read what it has become. A prune could hide that: by removing
 * the last state of a deleted file, or the rename of a file that was later saved under a new inode. On a drive that is
 * shared, it keeps those versions.
 */
import { ACCESS_ACL } from '../../format/acl.js';
import { type Inode, isDirectory, ROOT } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import { Fates, type Fate } from '../../history/fates.js';
import type { Job } from '../../util/job.js';
import { changedInodes } from '../../volume/changed-inodes.js';
import type { Tree } from '../../volume/tree.js';
import type { Volume } from '../../volume/volume.js';

const aclOf = ({ xattrs }: Inode) => xattrs.find(({ name }) => name === ACCESS_ACL)?.value;

/** What decides who may read an inode, other than the rights on its folders. */
function rightsOf(inode: Inode): string {
  return JSON.stringify([
    inode.mode,
    inode.uid,
    inode.gid,
    aclOf(inode),
    inode.places.map(({ parent }) => parent),
  ]);
}

function isPublic(tree: Tree, inode: Inode): boolean {
  const everyone = isDirectory(inode) ? 0o555 : 0o444;
  if ((inode.mode & everyone) !== everyone || aclOf(inode) !== undefined) return false;
  return inode.number === ROOT || inode.places.some(({ parent }) => isPublic(tree, tree.inode(parent)));
}

/** The versions without which `older` would seem to have had another fate, and more readers. */
function evidenceFor(
  { versions }: Volume,
  older: Inode,
  fate: Fate,
  after: Version,
): readonly VersionNumber[] {
  const { inode, version, trail, isIgnored } = fate;
  // A file that is still there can be hidden at any later time.
  if (version === after.number) return trail;
  if (isIgnored) return [...trail, version];
  const isHidden =
    rightsOf(inode) !== rightsOf(older) && !isPublic(versions.treeOf(versions.get(version)), inode);
  return isHidden ? [...(inode.number === older.number ? [] : trail), version] : [];
}

/** Returns the doomed versions that hold such a last state or rename. */
export async function versionsDecidingAccess(
  volume: Volume,
  job: Job,
  doomed: ReadonlySet<VersionNumber>,
): Promise<Set<VersionNumber>> {
  const { versions, nodes } = volume;
  const fates = new Fates(volume);
  const kept = new Set<VersionNumber>();
  const survivorBefore = ({ parent }: Version): Version | undefined => {
    while (parent !== undefined && doomed.has(parent) && !kept.has(parent))
      ({ parent } = versions.get(parent));
    return parent === undefined ? undefined : versions.get(parent);
  };
  const due: Version[] = [];
  for (const version of versions.from(0)) {
    if (!doomed.has(version.number) && doomed.has(version.parent ?? -1)) due.push(version);
    if (job.shouldYield) await job.yield();
  }
  for (const after of due) {
    const before = survivorBefore(after);
    if (!before || before.number === after.parent) continue;
    const count = kept.size;
    for (const { older, newer } of changedInodes(nodes, { older: before.tree, newer: after.tree })) {
      if (job.shouldYield) await job.yield();
      if (!older || newer) continue;
      for (const fate of fates.of(before, older, after)) {
        if (job.shouldYield) await job.yield();
        for (const number of fate ? evidenceFor(volume, older, fate, after) : []) {
          if (!doomed.has(number) || kept.has(number)) continue;
          kept.add(number);
          due.push(versions.get(number));
        }
      }
    }
    // The files of a version that now stays need the same care.
    if (kept.size > count) due.push(after);
  }
  return kept;
}
