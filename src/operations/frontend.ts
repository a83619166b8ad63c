import type { Secrets } from '../encryption/keyring.js';
import type { Access } from '../remote/remote.js';
import type { Warn } from '../util/errors.js';
import type { Unlock } from '../volume/opening/open.js';

/**
 * How much a command needs the passphrase, if none was given. `needed` prompts and fails without it. `wanted`
 * prompts, but can go on with the volume locked. `optional` goes on locked without prompting.
 */
export type KeyNeed = 'needed' | 'wanted' | 'optional';

/** How an operation reaches its user. Each front end, such as the CLI, has one. */
export interface Frontend {
  readonly notify: Warn;
  /** Returns the function that unlocks an encrypted volume. `known` holds the secrets of a mount's daemon. */
  unlock(need: KeyNeed, known?: Secrets): Unlock;
  /** Finds the credentials for a URL. `known` holds those of a mount's daemon. */
  accessTo(url: string, known?: Access, how?: { asks: boolean }): Promise<Access>;
  /** Shows what `describe` says while `work` runs. */
  withProgress<Result>(
    describe: () => string | Promise<string | undefined>,
    work: () => Promise<Result>,
  ): Promise<Result>;
}

/** Where a volume is. */
export interface VolumeLocation {
  /** The store's path as the user gave it, or the URL. */
  readonly store: string;
  readonly url?: string;
  /** If the volume was named by a mount: its device in the kernel's table, which tells a fork from the drive. */
  readonly device?: string;
}
