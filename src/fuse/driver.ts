import type { FileSystem } from '../fs/filesystem.js';
import type { KernelCache } from '../fs/types.js';

export const DRIVER_NAMES = ['native', 'fuse-native'] as const;
export type DriverName = (typeof DRIVER_NAMES)[number];

export interface MountSettings {
  readonly directory: string;
  /** Shown as the mount's source, which is how commands find the store. */
  readonly source: string;
  readonly readOnly: boolean;
  readonly noExec: boolean;
  readonly allowOther: boolean;
}

export interface Mounted {
  /** Resolves when the kernel has let go of the mount. */
  readonly ended: Promise<void>;
  /** Stops serving, and detaches the mount if it is still there. `last` runs when no request can follow it. */
  close(last: () => void): Promise<void>;
}

/** Connects one filesystem to the kernel. */
export interface Driver {
  /** For the filesystem to be built with, before it is mounted. */
  readonly kernelCache: KernelCache;
  mount(fs: FileSystem): Promise<Mounted>;
}

/** The kernel checks permissions, against the attributes that we give it. */
export function mountOptions({ source, readOnly, noExec, allowOther }: MountSettings): string[] {
  return [
    `fsname=${source.replace(/[\\,]/g, '\\$&')}`,
    'subtype=flexfs',
    'default_permissions',
    'noatime',
    ...(readOnly ? ['ro'] : []),
    ...(noExec ? ['noexec'] : []),
    ...(allowOther ? ['allow_other'] : []),
  ];
}
