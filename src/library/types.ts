export interface OpenOptions {
  /** Create the store if it is missing. With `passphrase`, the new volume is encrypted. */
  readonly create?: boolean;
  /** Open a snapshot, which also works while the store is mounted. */
  readonly readOnly?: boolean;
  readonly passphrase?: string;
}

export interface At {
  /** The version to read: a number, `latest`, a tag, a branch or `@TIME`. The default is `latest`. */
  readonly at?: number | string;
}

export interface StreamOptions extends At {
  /** The first byte to read. The default is 0. */
  readonly offset?: number;
  /** The most bytes to read. The default is all. */
  readonly length?: number;
}

/** What changed after the version `from`, up to the version `to`. Both are given as `at` is. */
export interface VersionRange {
  readonly from: number | string;
  /** The default is `latest`. */
  readonly to?: number | string;
  /** Only this file or folder. */
  readonly path?: string;
}

export interface UndoOptions extends VersionRange {
  /** Where later changes conflict, overwrite them with the older state. */
  readonly force?: boolean;
}

export interface ForkOptions {
  /** The version to start from, given as `at` is. The default is the drive as it is now. */
  readonly from?: number | string;
  /** The empty folder to mount it on. The default is the drive's, with `@NAME` added. */
  readonly directory?: string;
}

export interface Fork {
  readonly name: string;
  /** Where it is mounted, or null. */
  readonly path: string | null;
  /** What it has changed and this volume lacks, ignored files included. */
  readonly changes: Change[];
}

export interface MergeOptions {
  /** Take only the changes to these files or folders. */
  readonly paths?: readonly string[];
  /** `force` lets the fork win. `markers` writes Git's conflict markers into text, and keeps both copies of anything else. */
  readonly onConflict?: 'force' | 'markers';
}

export interface MergeResult {
  /** The newest version's number. */
  readonly version: number;
  /** What `onConflict` has settled. */
  readonly conflicts: { readonly path: string; readonly reason: string }[];
  /** What stays as it is, although the fork changed it. */
  readonly left: MergeResult['conflicts'];
}

export interface RunOptions {
  /** The folder in the volume to start in. The default is its top. */
  readonly cwd?: string;
  /** The default is this process's environment. */
  readonly env?: Readonly<Record<string, string | undefined>>;
  /** Kills the command and its children, and rejects the call. */
  readonly signal?: AbortSignal;
  /** Give the command this process's input and outputs, and collect nothing. */
  readonly inherit?: boolean;
}

export interface RunResult {
  /** As in a shell, a signal gives 128 plus its number. */
  readonly exitCode: number;
  readonly stdout: string;
  readonly stderr: string;
}

export interface Change {
  readonly change: 'added' | 'deleted' | 'modified' | 'attributes' | 'renamed';
  readonly path: string;
  /** The old path of what was renamed. */
  readonly from?: string;
  readonly type: DirectoryEntry['type'];
}

export interface DirectoryEntry {
  readonly name: string;
  readonly type: 'file' | 'directory' | 'symlink' | 'other';
  /** The size of a regular file in bytes, and 0 for other types. */
  readonly size: number;
}

export interface VersionInfo {
  readonly version: number;
  readonly time: Date;
  /** The name of the user who made the version, or the uid if it had no name. This and the next two are null where they were not recorded. */
  readonly user: string | null;
  readonly uid: number | null;
  /** The host name. */
  readonly machine: string | null;
}

/**
 * An open volume. Paths start at its top folder, and symlinks are not followed. An error has the `exitCode`
 * that a command would have: 1 for damage, 2 for wrong usage, and 3 for what cannot be done.
 */
export interface Volume {
  /** The root hash, which covers every version so far, in hex. For a mount it is as the last call saw it. */
  readonly root: string;
  readFile(path: string, options?: At): Promise<Uint8Array>;
  /** Reads a file in parts. They all come from one version, whatever is saved meanwhile. */
  readStream(path: string, options?: StreamOptions): AsyncIterable<Uint8Array>;
  /** Lists a folder, sorted by name. */
  readDirectory(path: string, options?: At): Promise<DirectoryEntry[]>;
  /**
   * Creates or replaces a file, and creates missing parent folders. Resolves to the new version's number once
   * that would survive a power cut.
   */
  writeFile(path: string, data: Uint8Array | string): Promise<number>;
  /** Removes a file or an empty folder, as a new version. */
  remove(path: string): Promise<number>;
  /** Lists the versions that changed `path`, or without it all versions, newest first. */
  versions(options?: { readonly path?: string; readonly limit?: number }): Promise<VersionInfo[]>;
  diff(range: VersionRange): Promise<Change[]>;
  /** Puts a file or folder back as it was `at` a version, or before its last change. Resolves to the newest version's number. */
  restore(path: string, options?: At): Promise<number>;
  /**
   * Takes back the changes of a range, and keeps all later work. Resolves to the newest version's number. If later work is in the
   * way, nothing changes, and the error has `conflicts`, each with a `path` and a `reason`.
   */
  undo(options: UndoOptions): Promise<number>;
  /** Mounts a writable copy of the drive, made unless it exists, and resolves to its folder. The volume must be mounted. */
  fork(name: string, options?: ForkOptions): Promise<string>;
  forks(): Promise<Fork[]>;
  /** Runs a program with its arguments in a fork, made if need be, which it sees at the drive's own path. */
  runInFork(name: string, command: readonly string[], options?: RunOptions): Promise<RunResult>;
  /**
   * Brings a fork's or a branch's changes here, as one version. Without `onConflict`, a conflict changes nothing, and
   * the error has `conflicts`.
   */
  merge(name: string, options?: MergeOptions): Promise<MergeResult>;
  /** Unmounts and removes a fork. `force` cuts off the programs that use it. */
  deleteFork(name: string, options?: { readonly force?: boolean }): Promise<void>;
  /** Answers a challenge with a proof, reading from the disk and not from caches. */
  prove(challenge: string): Promise<Uint8Array>;
  close(): Promise<void>;
}
