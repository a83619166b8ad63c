/** Distinguishes an unplugged disk from a missing replica, so that no replica is created in an empty mount point. */
import { randomUUID } from 'node:crypto';
import { stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { fstabMountPoints, mountTable } from '../../mounts/mount-table.js';
import { codeOf, flatten, UnreachableError, UsageError } from '../../util/errors.js';
import { readStateFile, stateFile, writeStateFile } from '../../util/state-directory.js';
import { contains } from '../../util/system.js';

/** The mount point of the filesystem on which the replica was last seen. */
function lastDiskOf(path: string): string | undefined {
  return readStateFile<{ directory: string }>(stateFile(path, 'disk'))?.directory;
}

export async function noteDisk(path: string): Promise<void> {
  const directory = mountTable().findLast((mount) => contains(mount.directory, path))?.directory;
  // A failure to write the state file is ignored, since the replica can be read without it.
  if (directory !== lastDiskOf(path))
    await writeStateFile(stateFile(path, 'disk'), { path, directory }, `${randomUUID()}.new`).catch(() => {});
}

/** Resolves to the replica's file, or to undefined if that is missing from a disk that is present. Throws if the disk is absent. */
export async function findReplica(path: string) {
  const missing = (error: unknown) => {
    if (['ENOENT', 'ENOTDIR'].includes(codeOf(error))) return undefined;
    throw new UnreachableError(
      `${flatten(error).message}; check that its disk is plugged in and that you may use it`,
    );
  };
  const file = await stat(path).catch(missing);
  if (file?.isDirectory())
    throw new UsageError(
      `${path} is a folder; name a file for the replica, such as ${join(path, 'work.flexfs')}`,
    );
  if (file) return file;
  const mounted = mountTable().map(({ directory }) => directory);
  const disk = [lastDiskOf(path) ?? '/', ...fstabMountPoints()].find(
    (directory) => directory !== '/' && contains(directory, path) && !mounted.includes(directory),
  );
  if (disk)
    throw new UnreachableError(
      `cannot reach ${path}: nothing is mounted on ${disk}; plug its disk in and mount it`,
    );
  if (!(await stat(dirname(path)).catch(missing))?.isDirectory())
    throw new UnreachableError(
      `cannot reach ${path}: its folder is missing; plug its disk in, or create the folder`,
    );
  return undefined;
}
