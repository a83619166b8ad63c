/** Writes and removes single files without a mount, for the library. */
import type { List } from '../flexlist/node.js';
import { FileType, ROOT, type Place } from '../format/inode.js';
import type { VersionNumber } from '../format/kinds.js';
import { Refusal } from '../fs/errno.js';
import { Namespace } from '../fs/namespace.js';
import { explain } from '../store/sqlite/connection.js';
import { UnableError } from '../util/errors.js';
import { OWN_IDS } from '../util/system.js';
import { baseName, parentPath, splitPath, type Path } from '../volume/tree.js';
import type { Assembly } from './assemble.js';
import { showIgnored } from './tree-edit.js';

const STEP = 2 ** 20;
const CALLER = { ...OWN_IDS, pid: process.pid };

/** Returns a path's parent directory and name, and creates any missing parent folders. */
function placeOf(namespace: Namespace, path: Path): Place {
  let parent = ROOT;
  for (const name of splitPath(parentPath(path))) {
    const place = { parent, name };
    parent = (namespace.find(place) ?? namespace.create(place, { mode: FileType.directory | 0o755 }, CALLER))
      .number;
  }
  return { parent, name: baseName(path) };
}

/** Runs `edit`, and resolves to the tip's number once the tip is durable. */
async function change(
  { volume, fs, anchored }: Assembly,
  edit: (namespace: Namespace) => void,
): Promise<VersionNumber> {
  await showIgnored({ fs, volume });
  fs.tree.actAs(fs.authors.of(CALLER.pid));
  edit(new Namespace(fs.tree));
  fs.tree.review();
  volume.index.publish();
  await anchored?.makeDurable();
  return volume.tip.number;
}

/** Creates or replaces a regular file, as a new version. `old` is its content at the tip. */
export function replaceFile(
  assembly: Assembly,
  path: Path,
  old: List,
  bytes: Uint8Array,
): Promise<VersionNumber> {
  const { volume, fs } = assembly;
  return change(assembly, (namespace) => {
    // Store all the data first, so that a failure leaves the tree unchanged.
    const delta = volume.rewriteFile(old);
    for (let at = 0; at < bytes.length; at += STEP) delta.write(Buffer.from(bytes.subarray(at, at + STEP)));
    const content = delta.finish();
    const place = placeOf(namespace, path);
    const inode = namespace.find(place) ?? namespace.create(place, { mode: FileType.file | 0o644 }, CALLER);
    const writer = fs.saves.edit(inode, fs.authors.of(CALLER.pid));
    writer.resize(0);
    writer.paste(0, content);
    fs.saves.save(inode);
  });
}

/** Removes a file or an empty folder, as a new version. */
export function removePath(assembly: Assembly, path: Path, isFolder: boolean): Promise<VersionNumber> {
  return change(assembly, (namespace) => {
    namespace.remove(placeOf(namespace, path), isFolder);
    assembly.fs.tree.commit('change');
  });
}

/** Turns a refusal of the filesystem or an error of SQLite's into an error that a program can show. */
export function explainFailure(error: unknown): unknown {
  return error instanceof Refusal
    ? new UnableError(`the volume refuses that: ${error.code}`)
    : explain(error);
}
