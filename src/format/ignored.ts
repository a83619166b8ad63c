/**
 * The ignored tree: an inode table in the head, for the files that are in the drive and in no version.
 *
 * It is a whole tree with a root of its own. So each versioned folder on the way to an ignored file has a second inode
 * there, its placeholder, under the same number. A file with hard links on both sides is in both tables too, and each of its
 * two inodes has the places of that side.
 */
import type { List } from '../flexlist/node.js';
import { isDirectory, type Inode, type Time } from './inode.js';
import type { VersionNumber } from './kinds.js';

export interface Ignored {
  readonly tree: List;
  /** The tip that the tree fits: no path is in both, and the placeholders have that version's numbers. */
  readonly beside: VersionNumber;
  /** How many ignored files and folders there are, and the sum of the files' sizes. */
  readonly count: number;
  readonly bytes: number;
  /** A rising estimate of the bytes that changes of ignored files have turned into garbage. */
  readonly discarded: number;
}

export const NO_IGNORED: Ignored = { tree: undefined, beside: 0, count: 0, bytes: 0, discarded: 0 };

/** An ignored tree before it is known which version it is to go with. */
export type UnplacedIgnored = Omit<Ignored, 'beside'>;

/**
 * What a folder of the ignored tree is, kept in its `device`, which no folder needs. A leftover folder is a placeholder whose folder a
 * rollback has removed. It is in the drive like an ignored folder, until a tip has that folder again.
 */
export const FolderRole = { ignored: 0, placeholder: 1, leftover: 2 } as const;

export function roleOf(inode: Inode): number {
  return isDirectory(inode) ? inode.device : FolderRole.ignored;
}

/** An inode as the drive shows it. A folder's names are those of `content` and of `ignoredNames`, which may overlap. */
export interface Joined extends Inode {
  readonly ignoredNames?: List;
}

export function isLater(a: Time, b: Time): boolean {
  return a.seconds > b.seconds || (a.seconds === b.seconds && a.nanoseconds > b.nanoseconds);
}

/** Joins what the tip and the ignored tree have under one number. */
export function joined(versioned: Inode | undefined, ignored: Inode | undefined): Joined | undefined {
  if (!ignored) return versioned;
  if (!versioned) return roleOf(ignored) === FolderRole.ignored ? ignored : { ...ignored, device: 0 };
  if (!isDirectory(versioned)) return { ...versioned, places: [...versioned.places, ...ignored.places] };
  const { mtime, ctime } = isLater(ignored.ctime, versioned.ctime) ? ignored : versioned;
  const subdirectories = versioned.subdirectories + ignored.subdirectories;
  return { ...versioned, mtime, ctime, subdirectories, ignoredNames: ignored.content };
}
