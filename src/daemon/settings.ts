import type { Binary } from '../encoding/bytes.js';
import type { Secrets } from '../encryption/keyring.js';
import type { DriverName, MountSettings } from '../fuse/driver.js';
import type { Access } from '../remote/remote.js';

/**
 * How a store is to be mounted. Paths are canonical. The settings hold secrets, so they never go on a command
 * line.
 */
export interface DaemonSettings extends MountSettings {
  /** The store as the user named it, made absolute. */
  readonly storeAsGiven: string;
  readonly driver: DriverName;
  readonly branch?: Binary;
  readonly showVersions: boolean;
  readonly versionsName: Binary;
  readonly autosaveMs: number;
  readonly auditEveryMs?: number;
  /** The period of the rolling full read that scheduled audits make. */
  readonly readAllEveryMs?: number;
  /** After this long, failing pushes raise an alarm. */
  readonly pushWithinMs?: number;
  /** The shell command to run on a failure. */
  readonly onFailure?: string;
  readonly foreground: boolean;
  readonly secrets?: Secrets;
  /** The remote to push to, or whose cache the store is. */
  readonly access?: Access;
  /** More remotes to push to. */
  readonly others?: readonly Access[];
  /** The remote from which damaged rows are read: the one that is pushed to, or else the one used last. */
  readonly replica?: Access;
  /** Set if the store is a cache. */
  readonly cacheBytes?: number;
}
