/** Reads the files that a user names as input. */
import { closeSync, existsSync, fstatSync, openSync, readSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { decodeTyped, encodeName } from '../../encoding/text.js';
import { UsageError } from '../../util/errors.js';

const TEXT_BYTES = 2 ** 20;

/**
 * Expands a leading ~, which fstab, systemd and shell quoting leave as it is. A path that exists under a
 * folder really called ~ is left alone.
 */
export function expandHome(path: string): string {
  return /^~(\/|$)/.test(path) && !existsSync(path) ? homedir() + path.slice(1) : path;
}

export function openInput(path: string): number {
  const fd = openSync(Buffer.from(encodeName(path), 'latin1'), 'r');
  if (fstatSync(fd).isDirectory()) throw new UsageError(`${path} is a directory; name a file`);
  return fd;
}

/** Reads a file or a pipe. Returns undefined if it has more than `limit` bytes. */
export function readBounded(path: string, limit: number): Buffer | undefined {
  const fd = openInput(path);
  try {
    const { size } = fstatSync(fd);
    if (size > limit) return undefined;
    const parts: Buffer[] = [];
    for (let total = 0; total <= limit;) {
      const part = Buffer.allocUnsafe(Math.max(65536, size - total));
      const count = readSync(fd, part);
      if (count === 0) return parts.length === 1 ? parts[0] : Buffer.concat(parts);
      parts.push(part.subarray(0, count));
      total += count;
    }
    return undefined;
  } finally {
    closeSync(fd);
  }
}

export function readText(path: string): string {
  const bytes = readBounded(path, TEXT_BYTES);
  if (!bytes) throw new UsageError(`${path} is larger than 1 MiB`);
  const text = decodeTyped(bytes);
  if (text === undefined) throw new UsageError(`${path} is not UTF-8 text`);
  return text;
}

/** True for a file that can be read again, unlike a pipe. */
export function isRegularFile(path: string): boolean {
  return !/^\/(dev|proc)\//.test(path) && (statSync(path, { throwIfNoEntry: false })?.isFile() ?? false);
}
