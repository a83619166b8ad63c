/**
 * Compares the authors of versions, and groups versions into bursts. A burst is the versions that one program
 * made with no pause, or all the versions of one run (one `flexfs run` command).
 */
import type { Author, Origin, Run, Version } from '../format/version.js';

/** A program's versions belong to one burst while each comes within this time of the last. */
const BURST_GAP_MS = 2000;

/** What a merge between machines has in place of a program. */
export const SYNC_PROGRAM = 'sync';

export const NOBODY: Author = { program: '' };

type Made = Origin & Pick<Version, 'time' | 'cause' | 'program' | 'runs' | 'sideOf'>;

export function sameRun(a: Pick<Run, 'id'> | undefined, b: Pick<Run, 'id'> | undefined): boolean {
  return a?.id === b?.id;
}

export function isInRun({ runs }: Author, run: Pick<Run, 'id'>): boolean {
  return runs?.some((each) => sameRun(each, run)) ?? false;
}

export function sameInnerRun(a: Author, b: Author): boolean {
  return sameRun(a.runs?.at(-1), b.runs?.at(-1));
}

export function sameOrigin(a: Origin, b: Origin): boolean {
  return a.user?.uid === b.user?.uid && a.machine === b.machine;
}

export function sameAuthor(a: Author, b: Author): boolean {
  return a.program === b.program && sameInnerRun(a, b) && sameOrigin(a, b);
}

/** True if a program's writes made the version. False if a flexfs command did, such as a rollback. */
export function isByProgram({ cause }: Pick<Version, 'cause'>): boolean {
  return cause === 'save' || cause === 'change' || cause === 'autosave';
}

export function isSoonAfter(older: Pick<Version, 'time'>, newer: Pick<Version, 'time'>): boolean {
  return newer.time >= older.time && newer.time - older.time <= BURST_GAP_MS;
}

/** True if one user made two versions on one machine: in one run, or else with one program and no pause between them. */
export function continuesBurst(older: Made, newer: Made): boolean {
  if (!sameOrigin(older, newer) || older.sideOf !== newer.sideOf) return false;
  if (older.runs || newer.runs) return sameRun(older.runs?.[0], newer.runs?.[0]);
  return (
    isByProgram(older) && isByProgram(newer) && isSoonAfter(older, newer) && older.program === newer.program
  );
}

/**
 * Shells never resume a burst. Their redirections before and after another command are separate steps of a
 * script, and not one burst that the command interrupted.
 */
const SHELL = /^(ba|da|z|k|mk|c|tc|fi|a)?sh$/;

/** How many processes may interrupt each other's bursts. */
const TRACKED_PROCESSES = 64;

type LastVersion = Pick<Version, 'number' | 'line'> & Made;

/** The last version of each recent process, by process id, oldest first. */
export type BurstState = ReadonlyMap<number, LastVersion>;

/** Works out the `burst` and `resumes` fields of each new version. */
export class BurstTracker {
  private readonly lastOfProcess: Map<number, LastVersion>;

  constructor(state?: BurstState) {
    this.lastOfProcess = new Map(state);
  }

  get state(): BurstState {
    return new Map(this.lastOfProcess);
  }

  next(parent: Version, version: LastVersion, processId = 0): Pick<Version, 'burst' | 'resumes'> {
    const last = this.lastOfProcess.get(processId);
    if (processId > 0 && !version.runs && !SHELL.test(version.program)) this.remember(processId, version);
    if (parent.number === version.number - 1 && continuesBurst(parent, version)) {
      const { start = parent.number, addedBytes = 0 } = parent.burst ?? {};
      return { burst: { start, addedBytes: addedBytes + parent.addedBytes }, resumes: parent.resumes };
    }
    const goesOn =
      last && last.number < version.number && last.line === version.line && continuesBurst(last, version);
    return { burst: undefined, resumes: goesOn ? last.number : undefined };
  }

  private remember(
    processId: number,
    { number, line, time, cause, program, user, machine }: LastVersion,
  ): void {
    const { lastOfProcess } = this;
    lastOfProcess.delete(processId);
    lastOfProcess.set(processId, { number, line, time, cause, program, user, machine });
    if (lastOfProcess.size > TRACKED_PROCESSES)
      lastOfProcess.delete(lastOfProcess.keys().next().value as number);
  }
}
