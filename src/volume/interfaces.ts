/** The narrow views of a volume, for code that must not reach its store or its key. */
import type { FileLists } from '../blocks/file-lists.js';
import type { Binary } from '../encoding/bytes.js';
import type { ListEditor } from '../flexlist/editor.js';
import type { Link, List } from '../flexlist/node.js';
import type { LeafSource } from '../format/cipher.js';
import type { GitObject } from '../format/git.js';
import type { Branch, Head } from '../format/head.js';
import type { Ignored } from '../format/ignored.js';
import type { InodeNumber, VersionNumber } from '../format/kinds.js';
import type { DriveState } from '../format/undo-log.js';
import type { Author, Cause, Origin, Version } from '../format/version.js';
import type { OnDemandReads } from '../util/on-demand.js';
import type { InodeChange } from './changed-inodes.js';
import type { Drive } from './drive.js';
import type { Encryption } from './encryption.js';
import type { IgnoreRules } from './ignore-rules/rules.js';
import type { HistoryIndex } from './index/history-index.js';
import type { NameLists } from './name-lists.js';
import type { Versions } from './versions.js';

/** A tree that is to become the next version, and what that version should say about itself. */
export interface NewVersion
  extends Partial<Omit<Author, 'machine'>>, Pick<Version, 'departures' | 'unignored'> {
  readonly tree: Link;
  /** For a save, which may be replayed elsewhere. Any other version is of this machine, and of `user` or else this process's user. */
  readonly origin?: Origin;
  readonly cause: Cause;
  readonly source?: VersionNumber;
  readonly sourceEnd?: VersionNumber;
  /**
   * Precomputed results, for a change that is too large to diff again. The history index then lists the
   * version under every path.
   */
  readonly measured?: Pick<Version, 'changes' | 'logicalBytes'>;
  readonly commit?: GitObject;

  /** Make the version even if the tree has its parent's hash, as a tree does whose lost nodes were built again. */
  readonly isForced?: boolean;
  /** The inodes that differ from the parent's, if the caller knows them. That saves a diff. */
  readonly changed?: readonly InodeChange[];
  /** For a version that is made some time after its save: the time and the added bytes as they were then. */
  readonly time?: number;
  readonly addedBytes?: number;
  /** Set if `tree` goes back to this older version. If it is that version's tree exactly, the new version costs O(1). */
  readonly rollsBackTo?: Version;
}

/** The parts that read a volume's lists. They do not depend on a head. */
export interface Readers {
  readonly encryption: Encryption;
  readonly nodes: LeafSource;
  readonly editor: ListEditor;
  readonly names: NameLists;
  readonly commitIds: NameLists;
  readonly files: FileLists;
  readonly rules: IgnoreRules;
}

/** Everything needed to read files and history. */
export interface ReadableVolume extends Readers {
  readonly head: Head;
  /** The branch that is in use: `tip` is its newest version, and commits go to it. */
  readonly branch: Binary;
  readonly tip: Version;
  /** What the head says of this branch's ignored files: those of a fork, or else the shared ones. */
  readonly ownIgnored: Ignored | undefined;
  readonly sharedIgnored: Ignored | undefined;
  readonly sharedState: DriveState;
  /** The ignored tree, if there is one and it fits the tip. */
  readonly ignoredTree: List;
  readonly drive: Drive;
  readonly versions: Versions;
  readonly index: Pick<HistoryIndex, 'publish' | 'stepsIn' | 'versionsChanging' | 'versionsDeleting'>;
  readonly kind: VolumeKind;
  branchNamed(name: Binary): Branch;
}

/** Everything needed to build new trees, which no head refers to yet. */
export interface EditableVolume extends ReadableVolume {
  /** Inode numbers are never reused, so one number means one file in every version. */
  allocateInode(): InodeNumber;
  /** Stores the new nodes of a list ahead of its commit, so that they can leave memory. */
  spill(list: List): void;
  warn(message: string): void;
}

/** Everything that the filesystem needs: reading, and claiming room. */
export interface WritableVolume extends ReadableVolume {
  /** Present if reads may have to fetch rows from a remote. */
  readonly onDemand: OnDemandReads | undefined;
  /** The bytes that the store uses, and those that it may still take. */
  readonly space: { readonly usedBytes: number; readonly available: number };
  useBranch(name: Binary): void;
  allocateInode(): InodeNumber;
  /**
   * Throws `NoSpaceError` unless there is room for `bytes`. `unwritten` counts what the caller still holds in
   * memory.
   */
  claim(bytes: number, unwritten?: () => number): void;
}

/** Everything that differs between a volume of files and a Git volume. `kind.ts` implements both. */
export interface VolumeKind {
  /**
   * True if versions come from `git push`, in another process. A mount is then read-only, and does not take
   * the writer's lock.
   */
  readonly isFedByPushes: boolean;
  /** True if the log may fold several versions into one save or burst. */
  readonly hasBursts: boolean;
  /** True if a folder's attributes follow from its entries, so that changes to them are not worth showing. */
  readonly derivesFolderAttributes: boolean;
  /** Throws if users may not change files and branches directly. */
  refuseEdits(): void;
  branches(volume: ReadableVolume): readonly Pick<Branch, 'name' | 'tip'>[];
  /** The changes to the head that make `branch` the one that mounts open. */
  switchTo(branch: Branch): Partial<Pick<Head, 'branch' | 'branches'>>;
  /** The version at which the log starts. */
  lastListed(volume: ReadableVolume): Version;
  /** The versions that a log of the branch in use is limited to, if `lastListed` does not limit it enough. */
  versionsOfBranch(volume: ReadableVolume): ReadonlySet<VersionNumber> | undefined;
  /** The version that some digits name, if they are not a version's number. */
  versionOfDigits(volume: ReadableVolume, digits: Binary): VersionNumber | undefined;
  /** The versions that no prune may remove, besides tags and the tips of branches, and why. */
  pins(volume: ReadableVolume): (readonly [VersionNumber, string])[];
}
