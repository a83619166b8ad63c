/** The daemon's side of `flexfs run`. A run is the set of versions that one command and its children make. */
import type { Binary } from '../encoding/bytes.js';
import type { Author, Run } from '../format/version.js';
import type { FileSystem } from '../fs/filesystem.js';
import { NOBODY, isInRun } from '../volume/authorship.js';
import type { Context, WriteContext } from './context.js';

/**
 * The author of a change that a flexfs command makes. If a run's script called the command, the change
 * belongs to that run.
 */
export function commandAuthor({ authors }: FileSystem, pid = 0): Author {
  const { runs, user } = authors.of(pid) ?? NOBODY;
  return { program: 'flexfs', runs, user };
}

export interface RunRequest {
  readonly id: number;
  readonly pid: number;
  readonly command: Binary;
  /** True if the command may change no other mount of the store. */
  readonly isConfined?: boolean;
}

export function beginRun({ fs, drives, volume }: Context, { id, pid, command, isConfined }: RunRequest): Run {
  volume.kind.refuseEdits();
  fs.tree.review();
  const run = { id, start: volume.head.nextVersion, command };
  fs.authors.begin(pid, run);
  if (isConfined) drives.confine(id, pid);
  return run;
}

/** Saves what the run has left unsaved, and notes in the head that it has ended. */
export function endRun({ fs, drives, volume, token }: WriteContext, id: number): void {
  drives.release(id);
  const run = fs.authors.end(id);
  if (!run) return;
  fs.saves.autosave((_, { unsaved }) => isInRun(unsaved?.author ?? NOBODY, run));
  fs.tree.review();
  const lastRun = {
    id,
    start: run.start,
    end: volume.head.nextVersion,
    line: volume.branchNamed(volume.branch).line,
  };
  token.change((transaction) => transaction.changeSettings({ lastRun }));
}
