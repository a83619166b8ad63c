import type { Id } from '../flexlist/node.js';

export type InodeNumber = Id<'inode'>;
export type VersionNumber = Id<'version'>;

/** The kinds of leaf. A leaf's kind is the first byte under its hash. */
export const Kind = {
  slice: 3,
  hole: 4,
  names: 5,
  inode: 6,
  version: 7,
  ranges: 8,
  undo: 9,
  base: 10,
  purge: 11,
} as const;
