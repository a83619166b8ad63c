/** How front ends begin and end a run. */
import { spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { shellWords } from '../../encoding/shell.js';
import { encodeName } from '../../encoding/text.js';
import type { Run } from '../../format/version.js';
import { RUN_LIMIT_BASE } from '../../fs/processes.js';
import { UnableError } from '../../util/errors.js';
import type { Frontend, VolumeLocation } from '../frontend.js';
import { storeOf } from './forks.js';
import { applyInDaemon } from './protocol.js';

/** Every version of a run stores the command line, so a long one is truncated. */
const MAX_COMMAND_LENGTH = 400;

function commandLineOf(words: readonly string[]): string {
  const characters = [...shellWords(words)];
  return encodeName(
    characters.length > MAX_COMMAND_LENGTH
      ? `${characters.slice(0, MAX_COMMAND_LENGTH).join('')}…`
      : characters.join(''),
  );
}

/** Makes all that the process `pid` and its descendants change a run, until `end` is called. */
export async function startRun(
  { notify }: Frontend,
  target: VolumeLocation,
  words: readonly string[],
  { pid = process.pid, isConfined }: { pid?: number; isConfined: boolean },
): Promise<{ run: Run; end(this: void): Promise<unknown> }> {
  const [store, id] = [await storeOf(target), randomInt(1, 2 ** 32)];
  const command = commandLineOf(words);
  const begun = await applyInDaemon(store, { name: 'beginRun', id, pid, command, isConfined }, target.device);
  if (!begun)
    throw new UnableError(`${target.store} is not mounted; mount it, and run the command in the mount`);
  // The inherited limit labels the descendants with the run's id (see RUN_LIMIT_BASE).
  if (spawnSync('prlimit', ['--pid', String(pid), `--locks=${RUN_LIMIT_BASE + id}:`]).status !== 0)
    notify(
      "prlimit is missing or was refused, so a process that outlives its parent will not count as the command's",
    );
  return { run: begun.result, end: () => applyInDaemon(store, { name: 'endRun', id }, target.device) };
}
