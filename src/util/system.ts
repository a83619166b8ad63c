/** Helpers for paths on the host, and this process's user and group ids. */
import { accessSync, closeSync, fsyncSync, openSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';

/** Makes a path absolute, and resolves the symlinks in the longest prefix of it that can be reached. */
export function canonicalPath(path: string): string {
  const absolute = resolve(path);
  try {
    return realpathSync.native(absolute);
  } catch {
    return join(canonicalPath(dirname(absolute)), basename(absolute));
  }
}

/** True if `path` is `directory` or lies under it. Both must be canonical. */
export function contains(directory: string, path: string): boolean {
  return path === directory || path.startsWith(directory === '/' ? '/' : `${directory}/`);
}

export function isAccessible(path: string, mode: number): boolean {
  try {
    accessSync(path, mode);
    return true;
  } catch {
    return false;
  }
}

/**
 * The device and inode of a path, or '' if it is missing. Compare two results to tell whether the path still
 * names the same file.
 */
export function fileIdentity(path: string): string {
  const stats = statSync(path, { bigint: true, throwIfNoEntry: false });
  return stats ? `${stats.dev}:${stats.ino}` : '';
}

export function syncPath(path: string): void {
  const fd = openSync(path, 'r');
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

export const OWN_IDS = { uid: process.getuid?.() ?? 0, gid: process.getgid?.() ?? 0 };

/**
 * The O_PATH flag of `open`, which Node lacks. Such a descriptor needs no permission on its file, and closing it
 * does not release the process's POSIX locks on the file.
 */
export const O_PATH = 0o10000000;
