import type { Secrets } from '../../encryption/keyring.js';
import type { Access } from '../../remote/remote.js';
import type { Warn } from '../../util/errors.js';
import type { Unlock } from '../../volume/opening/open.js';

/** What happens without the passphrase: `needed` gives up, `optional` leaves the volume locked, and `wanted` asks first. */
export type KeyNeed = 'needed' | 'wanted' | 'optional';

/** How an operation reaches its user. Each front end, such as the CLI, has one. */
export interface Frontend {
  readonly notify: Warn;
  /** `known` holds the secrets that the daemon of a mount already has. */
  unlock(need: KeyNeed, known?: Secrets): Unlock;
  /** Finds the credentials for a URL. `known` holds those of a mount's daemon. */
  accessTo(url: string, known?: Access): Promise<Access>;
  /** Shows what `describe` says while `work` runs. */
  withProgress<Result>(
    describe: () => string | Promise<string | undefined>,
    work: () => Promise<Result>,
  ): Promise<Result>;
}

/** Where a volume is. */
export interface VolumeLocation {
  /** The store, as it was named; or the URL. */
  readonly store: string;
  readonly url?: string;
}
