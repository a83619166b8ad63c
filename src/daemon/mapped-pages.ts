/**
 * Has the kernel write back the pages that programs have changed through `mmap`. Closing any descriptor of a file does that
 * and waits for it, which `syncfs` does not on FUSE. A child process opens and closes the files, because the daemon would
 * wait for its own answer.
 */

import { execFile } from 'node:child_process';
import { decodeName } from '../encoding/text.js';
import type { FileSystem } from '../fs/filesystem.js';
import type { NodeId } from '../fs/types.js';
import { mountOn } from '../mounts/mount-table.js';
import { UnableError } from '../util/errors.js';
import { packageFile } from '../util/package-files.js';
import type { Path } from '../volume/tree.js';
import type { DaemonSettings } from './settings.js';

/** A file may be renamed before the child reaches it. */
const ATTEMPTS = 3;

/** A name of a file that may be mapped. */
export interface MappedName {
  readonly node: NodeId;
  readonly path: Path;
}

/** What the child answers: the names that it could not open, and those whose pages could not be saved, by their indexes. */
export interface WrittenBack {
  readonly missed: number[];
  readonly failed: number[];
}

function writeBack(directory: string, names: readonly MappedName[]): Promise<WrittenBack> {
  return new Promise((resolve) => {
    const child = execFile(
      process.execPath,
      [packageFile('dist/bin/write-back.cjs'), directory],
      { cwd: '/' },
      (error, said) =>
        resolve(error ? { missed: [...names.keys()], failed: [] } : (JSON.parse(said) as WrittenBack)),
    );
    child.stdin?.on('error', () => {}).end(JSON.stringify(names));
  });
}

/** Resolves when every page that was dirty at the call has reached the filesystem. */
export async function flushMappedPages(
  fs: FileSystem,
  { directory, store, driver }: Pick<DaemonSettings, 'directory' | 'store' | 'driver'>,
): Promise<void> {
  const { files, tree, kernel } = fs;
  // With fuse-native, the kernel keeps pages for each name of a file.
  const namesOf = (node: NodeId) =>
    files.isMappable(node) ? tree.get(node).places.map((place) => ({ node, path: tree.pathAt(place) })) : [];
  let names = files.mappableNodes.flatMap(namesOf);
  for (let attempt = 0; names.length > 0; attempt++) {
    const isThere = mountOn(directory)?.source === store;
    const { missed, failed } = isThere
      ? await writeBack(directory, names)
      : { missed: [...names.keys()], failed: [] };
    const refusal = (index: number, why: string) =>
      new UnableError(
        `cannot save the pages that a program has changed in ${decodeName(names[index].path)}: ${why}`,
      );
    if (failed.length > 0) throw refusal(failed[0], "the daemon's log says why");
    const nodes = [...new Set(missed.map((index) => names[index].node))];
    // An invalidation needs no path and no permission, but it writes page by page, and empties the file's cache.
    if (driver === 'native') return kernel.invalidate(nodes);
    if (nodes.length > 0 && attempt === ATTEMPTS)
      throw refusal(missed[0], 'it cannot be opened; make it readable, or close it');
    names = nodes.flatMap(namesOf);
  }
}
