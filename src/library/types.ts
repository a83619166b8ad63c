export interface OpenOptions {
  /** Create the store if it is missing; with a passphrase, encrypted. */
  readonly create?: boolean;
  /** Open a snapshot, which also works while the store is mounted. */
  readonly readOnly?: boolean;
  readonly passphrase?: string;
}

export interface At {
  /** A number, `latest`, a tag, a branch or `@TIME`. The default is `latest`. */
  readonly at?: number | string;
}

export interface DirectoryEntry {
  readonly name: string;
  readonly type: 'file' | 'directory' | 'symlink' | 'other';
  /** The bytes of a file, and else 0. */
  readonly size: number;
}

export interface VersionInfo {
  readonly version: number;
  readonly time: Date;
}

/**
 * Paths start at the volume's root, and follow no symlinks. An error has the `exitCode` that a command would have:
 * 1 for damage, 2 for wrong usage, and 3 for what cannot be done.
 */
export interface Volume {
  /** The root that covers every version so far, in hex. */
  readonly root: string;
  readFile(path: string, options?: At): Promise<Uint8Array>;
  /** Sorted by name. */
  readDirectory(path: string, options?: At): Promise<DirectoryEntry[]>;
  /** Makes the folders on the way. Resolves to the new version, once that would survive a power cut. */
  writeFile(path: string, data: Uint8Array | string): Promise<number>;
  /** Removes a file or an empty folder, as a new version. */
  remove(path: string): Promise<number>;
  /** Those that changed `path`, or else all; newest first. */
  versions(options?: { readonly path?: string; readonly limit?: number }): Promise<VersionInfo[]>;
  /** Answers a challenge, from the disk. */
  prove(challenge: string): Promise<Uint8Array>;
  close(): Promise<void>;
}
