import { hash } from 'node:crypto';
import { chmodSync, mkdirSync, readFileSync } from 'node:fs';
import { open, rename } from 'node:fs/promises';
import { homedir } from 'node:os';
import { dirname, isAbsolute, join } from 'node:path';
import { unlessFailed } from './errors.js';
import { canonicalPath } from './system.js';

/** Where anchors, logs and control sockets live. The XDG rules say to ignore a relative setting. */
export function stateDirectory(): string {
  const home = process.env.XDG_STATE_HOME;
  return join(home && isAbsolute(home) ? home : join(homedir(), '.local', 'state'), 'flexfs');
}

/** Creates the state directory if it is missing, and always makes it private to its owner. */
export function prepareStateDirectory(): string {
  const directory = stateDirectory();
  mkdirSync(directory, { recursive: true, mode: 0o700 });
  chmodSync(directory, 0o700);
  return directory;
}

/** The file that holds one kind of state for the store at `storePath`, which may be a URL. */
export function stateFile(
  storePath: string,
  kind:
    | 'anchor'
    | 'log'
    | 'sock'
    | 'audit'
    | 'remote'
    | 'cache'
    | 'loss'
    | 'disk'
    | 'mounted'
    | 'damage'
    | 'schedule'
    | 'reading'
    | 'growth'
    | 'advice'
    | 'shared'
    | 'unpushed'
    | 'renumbered'
    | 'pins',
): string {
  return join(stateDirectory(), `${hash('sha256', storePath, 'hex').slice(0, 16)}.${kind}`);
}

/** True if `path`, which must be canonical, is directly inside the state directory. */
export function isStateFile(path: string): boolean {
  return dirname(path) === canonicalPath(stateDirectory());
}

/** The content of a state file that flexfs can do without, or undefined if it is missing or unreadable. */
export function readStateFile<Value>(file: string): Value | undefined {
  return unlessFailed(() => JSON.parse(readFileSync(file, 'utf8')) as Value | null) ?? undefined;
}

/**
 * Replaces a file atomically and durably with `value` as JSON. Writers that share no lock must each pass
 * their own `temporary` suffix.
 */
export async function writeStateFile(file: string, value: unknown, temporary = 'new'): Promise<void> {
  const directory = prepareStateDirectory();
  const handle = await open(`${file}.${temporary}`, 'w', 0o600);
  try {
    await handle.writeFile(`${JSON.stringify(value, null, 2)}\n`);
    await handle.datasync();
  } finally {
    await handle.close();
  }
  await rename(`${file}.${temporary}`, file);
  const parent = await open(directory, 'r');
  await parent.sync().finally(() => parent.close());
}
