import type { FileSystem } from '../fs/filesystem.js';
import type { KernelCache } from '../fs/types.js';

export const DRIVER_NAMES = ['native', 'fuse-native'] as const;
export type DriverName = (typeof DRIVER_NAMES)[number];

export interface MountSettings {
  readonly directory: string;
  /** The mount table shows it as the source, from which commands find the store. */
  readonly store: string;
  readonly readOnly: boolean;
  readonly noExec: boolean;
  readonly allowOther: boolean;
}

export interface Mounted {
  /** Resolves when the kernel has ended the mount. */
  readonly ended: Promise<void>;
  /** Stops serving, and detaches the mount if it still exists. `last` runs after the final request. */
  close(last: () => void): Promise<void>;
}

/** Connects one filesystem to the kernel. */
export interface Driver {
  /** Available before `mount`, because the filesystem's constructor needs it. */
  readonly kernelCache: KernelCache;
  mount(fs: FileSystem, settings: MountSettings): Promise<Mounted>;
}

/** The mount options of both drivers. `default_permissions` makes the kernel check permissions for us. */
export function mountOptions({ store, readOnly, noExec, allowOther }: MountSettings): string[] {
  return [
    `fsname=${store.replace(/[\\,]/g, '\\$&')}`,
    'subtype=flexfs',
    'default_permissions',
    'noatime',
    ...(readOnly ? ['ro'] : []),
    ...(noExec ? ['noexec'] : []),
    ...(allowOther ? ['allow_other'] : []),
  ];
}
