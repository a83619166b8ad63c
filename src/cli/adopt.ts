/** `mount --adopt`: takes over a folder that is not empty. Nothing is deleted, and after a kill the same command goes on. */
import { constants, lstatSync, renameSync } from 'node:fs';
import { dirname, join } from 'node:path';
import type { DaemonSettings } from '../daemon/settings.js';
import { decodeName, encodeName } from '../encoding/text.js';
import { firstDifference } from '../host/compare.js';
import { HostReader } from '../host/reader.js';
import { mountTable } from '../mounts/mount-table.js';
import { changeVolume } from '../operations/client/change.js';
import { readVolume } from '../operations/client/read.js';
import type { Frontend } from '../operations/frontend.js';
import { addonProblem } from '../util/addon.js';
import { UnableError } from '../util/errors.js';
import { contains, isAccessible, syncPath } from '../util/system.js';
import { terminal } from './input/terminal.js';
import { notify } from './output/print.js';
import { Progress } from './output/progress.js';

function asidePathOf(directory: string): string {
  return `${directory}.before-flexfs`;
}

/** Throws if the folder could not be moved aside, before any time goes into copying it. */
export function checkAdoptable(directory: string): void {
  const aside = asidePathOf(directory);
  const problem = addonProblem();
  if (problem)
    throw new UnableError(
      `--adopt needs the native addon, to copy extended attributes and special files: ${problem}`,
    );
  if (lstatSync(aside, { throwIfNoEntry: false }))
    throw new UnableError(
      `${aside} exists, and --adopt would move ${directory} there; move or remove it first`,
    );
  const mounted = mountTable().find((mount) => contains(directory, mount.directory));
  if (mounted)
    throw new UnableError(
      `${mounted.directory} is a mount point, so ${directory} cannot be moved aside; mount on an empty folder, and use flexfs import`,
    );
  if (!isAccessible(dirname(directory), constants.W_OK))
    throw new UnableError(
      `you may not write to ${dirname(directory)}, so ${directory} cannot be moved aside; mount on an empty folder, and use flexfs import`,
    );
}

/** Imports the folder, reads both sides back to compare them, and only then moves it aside. Returns where it is now. */
export async function adopt({ store, directory, secrets }: DaemonSettings): Promise<string> {
  const frontend: Frontend = { ...terminal, unlock: (need) => terminal.unlock(need, secrets) };
  const from = encodeName(directory);
  const { notices } = await changeVolume(frontend, { store }, { name: 'import', from, to: '' });
  notices.forEach(notify);
  const progress = new Progress();
  const difference = await readVolume(frontend, { store }, ({ volume }) =>
    firstDifference(volume, new HostReader(from), (count) =>
      progress.update(() => `Comparing: ${count} files and folders`),
    ),
  ).finally(() => progress.end());
  if (difference !== undefined)
    throw new UnableError(
      `${join(directory, decodeName(difference))} differs from its copy, so nothing was moved; stop the programs that are writing there, and run this again`,
    );
  const aside = asidePathOf(directory);
  checkAdoptable(directory);
  renameSync(directory, aside);
  syncPath(dirname(directory));
  return aside;
}
