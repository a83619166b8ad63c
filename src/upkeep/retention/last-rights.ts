/**
 * Other users may read a deleted file's old versions only if they could read the file as it last was. A prune that removed
 * that last state would open the older ones to them again, so on a drive that is shared it keeps those versions.
 */
import { ACCESS_ACL } from '../../format/acl.js';
import { type Inode, isDirectory, ROOT } from '../../format/inode.js';
import type { VersionNumber } from '../../format/kinds.js';
import type { Version } from '../../format/version.js';
import { Fates } from '../../history/fates.js';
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

/** Returns the doomed versions that hold the last state of something that was hidden and then deleted. */
export async function holdersOfLastRights(
  volume: Volume,
  job: Job,
  doomed: ReadonlySet<VersionNumber>,
): Promise<Set<VersionNumber>> {
  const { versions, nodes } = volume;
  const fates = new Fates(volume);
  const holders = new Set<VersionNumber>();
  const survivorBefore = ({ parent }: Version): Version | undefined => {
    while (parent !== undefined && doomed.has(parent) && !holders.has(parent))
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
    const count = holders.size;
    for (const { older, newer } of changedInodes(nodes, { older: before.tree, newer: after.tree })) {
      if (job.shouldYield) await job.yield();
      if (!older || newer) continue;
      for (const { inode, version } of fates.of(before, older, after)) {
        if (!doomed.has(version) || holders.has(version) || rightsOf(inode) === rightsOf(older)) continue;
        const last = versions.get(version);
        if (isPublic(versions.treeOf(last), inode)) continue;
        holders.add(version);
        due.push(last);
      }
    }
    // The files of a version that now stays need the same care.
    if (holders.size > count) due.push(after);
  }
  return holders;
}
