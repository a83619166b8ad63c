import { decodeName } from '../encoding/text.js';
import { pinnedPaths } from '../remote/cache/kept-rows.js';
import { UnableError } from '../util/errors.js';
import type { Path } from '../volume/tree.js';
import { type Context } from './context.js';

/** Pins paths of a cache, or unpins them, and resolves to all that are pinned once those are cached. */
export async function pin(
  { volume, upstream, job }: Context,
  { paths, deletes }: { paths: readonly Path[]; deletes?: boolean },
) {
  const kept = upstream?.cache?.kept;
  if (!kept)
    throw new UnableError(
      `pin is for a mount of a URL; ${volume.path} is a whole store, and has all its files already`,
    );
  const old = pinnedPaths(volume);
  for (const path of paths) {
    if (deletes && !old.includes(path))
      throw new UnableError(`/${decodeName(path)} is not pinned; flexfs pin lists what is`);
    if (!deletes && !(await volume.store.source?.gather(() => volume.drive.resolve(path))))
      throw new UnableError(`there is no /${decodeName(path)} in the drive`);
  }
  const pinned = deletes
    ? old.filter((path) => !paths.includes(path))
    : [...new Set([...old, ...paths])].sort();
  job.setProgress(() => 'Fetching the pinned files');
  const bytes = await kept.setPins(pinned);
  void upstream.cache?.trim();
  return { pinned, bytes };
}
