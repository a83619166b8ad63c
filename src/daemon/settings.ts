import type { Binary } from '../encoding/bytes.js';
import type { DriverName } from '../fuse/driver.js';

/** How a store is to be mounted. Paths are canonical. */
export interface DaemonSettings {
  readonly store: string;
  /** The store as the user named it, made absolute. */
  readonly storeAsGiven: string;
  readonly directory: string;
  readonly driver: DriverName;
  readonly branch?: Binary;
  readonly readOnly: boolean;
  readonly allowOther: boolean;
  readonly showVersions: boolean;
  readonly versionsName: Binary;
  readonly autosaveMs: number;
  readonly auditEveryMs?: number;
  readonly foreground: boolean;
}
