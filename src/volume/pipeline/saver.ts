/** How the filesystem turns its changes into versions. `DirectSaver` and `Pipeline` implement it. */
import type { Binary } from '../../encoding/bytes.js';
import type { List } from '../../flexlist/node.js';
import type { Inode } from '../../format/inode.js';
import type { InodeNumber } from '../../format/kinds.js';
import type { Author, Cause } from '../../format/version.js';
import type { FileWriter } from '../file-writer.js';
import type { Volume } from '../volume.js';
import type { WriterToken } from '../writer-token.js';

export interface SavedInode {
  /** The inode as the version is to hold it. An inode without places is removed. */
  readonly inode: Inode;
  /**
   * True if `inode.content` is to be ignored, because the content is what the last version has. That is always so for
   * a directory: its names follow from the places of the saved inodes.
   */
  readonly keepsContent: boolean;
}

/** The changes that make one version. If they add or remove a name, they include its directory. */
export interface Save {
  /** The default is the branch of the saver's volume. */
  readonly branch?: Binary;
  readonly author: Author;
  readonly cause: Cause;
  readonly inodes: readonly SavedInode[];
  /** Folders that have lost their rule files, and are now to be compared with the rules that are left. */
  readonly reviews?: readonly InodeNumber[];
  /** True while such a review is put off. Until then, what is ignored stays so. */
  readonly keepsIgnored?: boolean;
}

/** A promise to wait for, or undefined if there is nothing to wait for. */
export type Wait = Promise<void> | undefined;

export interface Saver {
  /** True if the volume's tip holds every save so far. */
  readonly isCaughtUp: boolean;
  /** True while saves that were accepted cannot be committed. */
  readonly isStuck: boolean;
  /** False while saves or data keep coming, when `exclusively` would slow them down. */
  readonly isIdle: boolean;
  /** Starts to change a file whose content is `list`. `unwritten` counts the bytes that the caller holds in memory for `volume`. */
  writeFile(list: List, unwritten?: () => number, volume?: Volume): FileWriter;
  /** Accepts a save, whose version may be made later. If this throws, the save is not accepted. */
  save(save: Save): void;
  /** Ends when every save so far would survive a kill. */
  whenSafe(): Wait;
  /** Resolves when every save so far would survive a power cut. */
  sync(): Promise<void>;
  /** Ends when writers may go on. It never rejects. */
  pressure(): Wait;
  /** Ends when the volume's head holds every save so far, and with `indexed` when the history index does too. */
  catchUp(options?: { indexed: boolean }): Wait;
  /**
   * Lends the writer's token to work that writes to the store. Meanwhile the volume is caught up, and each save is committed at once. Work that
   * `mends` the store, and makes no head, runs even if the volume cannot catch up.
   */
  exclusively<Result>(
    work: (token: WriterToken) => Result | Promise<Result>,
    options?: { mends: boolean },
  ): Promise<Result>;
  /** Catches up for the last time. Resolves to a notice if some saves could not be committed. */
  close(): Promise<string | undefined>;
}
