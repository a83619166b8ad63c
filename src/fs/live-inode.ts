import type { Binary } from '../encoding/bytes.js';
import { rankOf, type List } from '../flexlist/node.js';
import type { Joined } from '../format/ignored.js';
import { withContent, type Inode, type Place, type Time, type Xattr } from '../format/inode.js';
import type { InodeNumber } from '../format/kinds.js';
import type { Author } from '../format/version.js';
import type { FileWriter } from '../volume/file-writer.js';
import type { SavedInode } from '../volume/pipeline/saver.js';

/** What a save may change of a file besides its content. */
export type Metadata = Pick<Inode, 'mode' | 'uid' | 'gid' | 'xattrs' | 'mtime' | 'ctime'>;

export function metadataOf({ mode, uid, gid, xattrs, mtime, ctime }: Metadata): Metadata {
  return { mode, uid, gid, xattrs, mtime, ctime };
}

/** A file's writes that no version holds yet. */
export interface Unsaved {
  readonly writer: FileWriter;
  /** When the first unsaved write was made, in `performance.now` time. */
  readonly since: number;
  /** The metadata that versions record until the file is saved, so that the old content never gets the new content's permissions. */
  before: Metadata;
  /** Who wrote last, if that is known. */
  author: Author | undefined;
  /** False while the file has only been created or emptied. */
  hasData: boolean;
}

/**
 * A mutable inode of the live tree. A file's `content` is what was last saved. A directory's `content` and
 * `ignoredNames` together have all its present names, including those of withheld files. Those lists are only for reading:
 * a commit makes its own, and decides which names are ignored.
 */
export class LiveInode implements Joined {
  readonly number: InodeNumber;
  mode!: number;
  uid!: number;
  gid!: number;
  device!: number;
  atime!: Time;
  mtime!: Time;
  ctime!: Time;
  places!: readonly Place[];
  subdirectories!: number;
  target!: Binary;
  xattrs!: readonly Xattr[];
  content: List;
  ignoredNames: List;

  unsaved: Unsaved | undefined;
  /**
   * True for a new file until its first save. Versions leave it out, so none holds it empty or half written.
   */
  withheld = false;
  /** For a directory: how many of its names belong to withheld files. */
  withheldNames = 0;
  /** For a directory: how many names have been added or removed since `content` was taken from the tip. */
  nameEdits = 0;
  /** For a file: true if `content` has changed since the last save. */
  hasNewContent = false;
  /** False for a new inode until its first commit. */
  wasSaved = true;
  /** True if its mode, owner, ACL or folder has changed since the last commit. */
  hasNewRights = false;
  opens = 0;

  constructor(inode: Joined) {
    this.number = inode.number;
    this.assign(inode);
  }

  get size(): number {
    return this.unsaved ? this.unsaved.writer.size : rankOf(this.content);
  }

  assign(inode: Joined): void {
    this.mode = inode.mode;
    this.uid = inode.uid;
    this.gid = inode.gid;
    this.device = inode.device;
    this.atime = inode.atime;
    this.mtime = inode.mtime;
    this.ctime = inode.ctime;
    this.places = inode.places;
    this.subdirectories = inode.subdirectories;
    this.target = inode.target;
    this.xattrs = inode.xattrs;
    this.content = inode.content;
    this.ignoredNames = inode.ignoredNames;
    this.nameEdits = 0;
    this.hasNewContent = false;
  }

  /** As `assign`, for a file that is being written. What its program has changed since the last save stays. */
  assignUnder(stored: Joined, unsaved: Unsaved): void {
    const [own, { before }] = [metadataOf(this), unsaved];
    const changed = Object.entries(own).filter(([name, value]) => value !== before[name as keyof Metadata]);
    this.assign({ ...stored, ...Object.fromEntries(changed) });
    unsaved.before = metadataOf(stored);
  }

  /** The inode as the next version will hold it. */
  saved(): SavedInode {
    const { unsaved } = this;
    const inode = unsaved ? { ...withContent(this, this.content), ...unsaved.before } : this;
    return { inode, keepsContent: !this.hasNewContent };
  }
}
