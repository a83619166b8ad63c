/** Tells users once how to keep a folder such as `node_modules` out of history, when a run has filled it. */
import { shellWords } from '../encoding/shell.js';
import { decodeName, printable } from '../encoding/text.js';
import { isGenerated } from '../history/search/usage.js';
import type { PathChange } from '../history/tree-diff.js';
import { readStateFile, stateFile, writeStateFile } from '../util/state-directory.js';
import { RULE_FILE } from '../volume/ignore-rules/patterns.js';
import { type Path, splitPath } from '../volume/tree.js';
import type { Volume } from '../volume/volume.js';
import { relativePath } from './output/changes.js';
import { showCount } from './output/units.js';

const MANY_FILES = 1000;

export async function adviceOnIgnoring(
  volume: Volume,
  changes: readonly PathChange[],
  here: Path,
): Promise<string | undefined> {
  const counts = new Map<string, number>();
  for (const { path, newer } of changes) {
    const name = newer && splitPath(path).slice(0, -1).find(isGenerated);
    if (name && !volume.drive.isIgnored(newer.number, newer.places[0]))
      counts.set(name, (counts.get(name) ?? 0) + 1);
  }
  const file = stateFile(volume.path, 'advice');
  const told = readStateFile<string[]>(file) ?? [];
  const [name, count] =
    [...counts].find(([name, count]) => count >= MANY_FILES && !told.includes(name)) ?? [];
  if (!name || !count) return undefined;
  await writeStateFile(file, [...told, name]);
  const rules = shellWords([decodeName(relativePath(RULE_FILE, here))]);
  return printable(
    `that put ${showCount(count, 'file')} of ${name} into history; to ignore that folder: echo ${name}/ >>${rules}`,
  );
}
