import { rankOf, weightOf } from '../flexlist/node.js';
import { FileType, typeOf, type Inode } from '../format/inode.js';
import type { Attributes, NodeId } from './types.js';

const DIRECTORY_SIZE = 4096;

/** `unsaved` gives the size and weight of a file that is being written. */
export function attributesOf(
  inode: Inode,
  as: { node: NodeId; space: number; volatile: boolean },
  unsaved?: { size: number; weight: number },
): Attributes {
  const type = typeOf(inode);
  const directory = type === FileType.directory;
  const { length } = inode.places;
  return {
    node: as.node,
    space: as.space,
    inode: inode.number,
    mode: inode.mode,
    links: directory && length > 0 ? 2 + inode.subdirectories : length,
    uid: inode.uid,
    gid: inode.gid,
    device: inode.device,
    size: directory ? DIRECTORY_SIZE : (unsaved?.size ?? rankOf(inode.content) + inode.target.length),
    blocks: Math.ceil((unsaved?.weight ?? weightOf(inode.content)) / 512),
    atime: inode.atime,
    mtime: inode.mtime,
    ctime: inode.ctime,
    volatile: as.volatile,
  };
}
