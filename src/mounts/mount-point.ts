/** The checks of the folder on which something is to be mounted. */
import { constants, opendirSync } from 'node:fs';
import { codeOf, UnableError } from '../util/errors.js';
import { stateDirectory } from '../util/state-directory.js';
import { canonicalPath, contains, isAccessible, OWN_IDS } from '../util/system.js';
import { clearIfDead } from './dead-mount.js';
import { mountTable } from './mount-table.js';

export function checkDirectory(directory: string, mayHaveFiles: boolean, advice = ''): void {
  let entry;
  try {
    const listing = opendirSync(directory);
    entry = listing.readSync();
    listing.closeSync();
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return;
    if (codeOf(error) === 'ENOTDIR')
      throw new UnableError(`${directory} is not a directory; name an empty one`);
    throw error;
  }
  if (entry && !mayHaveFiles)
    throw new UnableError(
      `${directory} is not empty; mounting would hide its files, so name an empty one${advice}`,
    );
  if (!isAccessible(directory, constants.W_OK) && OWN_IDS.uid !== 0)
    throw new UnableError(`you may not write to ${directory}; name a directory of your own`);
}

export function refuseHiding(directory: string, stores: readonly string[]): void {
  const hidden = stores.some((store) => contains(directory, store))
    ? 'the store'
    : contains(directory, canonicalPath(stateDirectory())) && "flexfs's own state";
  if (hidden)
    throw new UnableError(
      `${directory} holds ${hidden}, which the mount would hide; mount it somewhere else`,
    );
}

/** Checks the folder for a further mount of a mounted store, and clears a dead mount from it. */
export async function checkBeside(store: string, directory: string): Promise<void> {
  refuseHiding(directory, [store]);
  for (const mount of mountTable().reverse()) {
    if (!mount.isFlexfs) continue;
    if (mount.directory === directory && !(await clearIfDead(mount)))
      throw new UnableError(
        `${mount.source} is already mounted on ${directory}; unmount it, or name another directory`,
      );
    // The daemon would have to answer its own request to find the folder.
    if (mount.source === store && mount.directory !== directory && contains(mount.directory, directory))
      throw new UnableError(`${directory} lies inside ${mount.directory}; name a directory outside that`);
  }
  checkDirectory(directory, false);
}
