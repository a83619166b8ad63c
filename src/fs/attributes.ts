import { rankOf, weightOf } from '../flexlist/node.js';
import { FileType, typeOf, type Inode } from '../format/inode.js';
import type { LiveInode } from './live-inode.js';
import type { Attributes, NodeId } from './types.js';

const DIRECTORY_SIZE = 4096;

/** The `stat` attributes of an inode. `unsaved` gives the size and weight of a file that is being written. */
export function attributesOf(
  inode: Inode,
  as: { node: NodeId; space: number; volatile: boolean },
  unsaved?: { size: number; weight: number },
): Attributes {
  const type = typeOf(inode);
  const directory = type === FileType.directory;
  const { length } = inode.places;
  const bytes = unsaved?.size ?? rankOf(inode.content);
  return {
    node: as.node,
    space: as.space,
    inode: inode.number,
    mode: inode.mode,
    links: directory && length > 0 ? 2 + inode.subdirectories : length,
    uid: inode.uid,
    gid: inode.gid,
    device: inode.device,
    size: directory ? DIRECTORY_SIZE : bytes + inode.target.length,
    // A file that is not empty reports at least one block. tar treats a file with no blocks as one hole,
    // although a memory mapping may have written to it.
    blocks: Math.max(
      Math.ceil((unsaved?.weight ?? weightOf(inode.content)) / 512),
      !directory && bytes > 0 ? 1 : 0,
    ),
    atime: inode.atime,
    mtime: inode.mtime,
    ctime: inode.ctime,
    volatile: as.volatile,
  };
}

export function liveAttributes(inode: LiveInode): Attributes {
  return attributesOf(inode, { node: inode.number, space: 0, volatile: false }, inode.unsaved?.writer);
}
