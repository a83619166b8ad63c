import { isAbsolute } from 'node:path';
import { canonicalPath, contains } from '../util/system.js';

/** The folders of PATH and the temporary folders, resolved before there is a mount that this could wait for. */
const RESOLVED = new Map<string, string>();

function resolved(path: string): string {
  if (!RESOLVED.has(path)) RESOLVED.set(path, canonicalPath(path));
  return RESOLVED.get(path) as string;
}

/**
 * Removes a mount from PATH and the temporary directories. Spawning a program blocks while PATH is
 * searched, and SQLite spills to TMPDIR, so either could deadlock the daemon on its own mount.
 */
export function keepOutOf(directory: string): void {
  const isOutside = (path: string) => isAbsolute(path) && !contains(directory, resolved(path));
  const { env } = process;
  env.PATH = [...new Set(['/usr/bin', '/bin', ...(env.PATH ?? '').split(':')].filter(isOutside))].join(':');
  for (const name of ['TMPDIR', 'SQLITE_TMPDIR']) if (!isOutside(env[name] ?? '')) delete env[name];
}
