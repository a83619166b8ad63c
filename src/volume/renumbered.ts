/** Remembers which version numbers of this machine a merge has changed, so that a command can say so when one is typed. */

import { randomUUID } from 'node:crypto';
import type { VersionNumber } from '../format/kinds.js';
import { readStateFile, stateFile, writeStateFile } from '../util/state-directory.js';
import type { Volume } from './volume.js';

export interface Renumbered {
  /** The head's count of renumberings just after the merge. */
  readonly count: number;
  readonly time: number;
  /** Runs of versions, each as its first old number, its first new number and its length. */
  readonly runs: readonly (readonly [VersionNumber, VersionNumber, number])[];
  /** True once the user has been told, or has listed the versions again. */
  readonly isSeen?: boolean;
}

/** A number is hardly remembered for longer than this, or through more merges. */
const KEPT_MS = 7 * 86_400_000;
const MOST_MERGES = 1000;

function mergesOf(store: string): Renumbered[] {
  const all = readStateFile<Renumbered[]>(stateFile(store, 'renumbered')) ?? [];
  return all.filter(({ time }) => Date.now() - time < KEPT_MS).slice(-MOST_MERGES);
}

function write(store: string, merges: readonly Renumbered[]): Promise<void> {
  return writeStateFile(stateFile(store, 'renumbered'), merges, `${randomUUID()}.new`);
}

export async function noteRenumbered(
  { path, head }: Volume,
  numbers: ReadonlyMap<VersionNumber, VersionNumber>,
): Promise<void> {
  const runs: [VersionNumber, VersionNumber, number][] = [];
  for (const [old, number] of numbers) {
    const last = runs.at(-1);
    if (last && last[0] + last[2] === old && last[1] + last[2] === number) last[2]++;
    else if (old !== number) runs.push([old, number, 1]);
  }
  if (runs.length > 0)
    await write(path, [...mergesOf(path), { count: head.renumberings ?? 0, time: Date.now(), runs }]);
}

function after({ runs }: Renumbered, number: VersionNumber): VersionNumber {
  const run = runs.find(([first, , length]) => first <= number && number < first + length);
  return run ? run[1] + number - run[0] : number;
}

/** If a merge has lately taken this number from a version, the number which that version has now. */
export function renumberedFrom(
  store: string,
  old: VersionNumber,
): { number: VersionNumber; time: number; isSeen: boolean } | undefined {
  const merges = mergesOf(store);
  const index = merges.findLastIndex((each) => after(each, old) !== old);
  if (index < 0) return undefined;
  const { time, isSeen = false } = merges[index];
  return { number: merges.slice(index).reduce((number, each) => after(each, number), old), time, isSeen };
}

/** True if a merge has changed a number up to `last` since the head had this count of renumberings. */
export function isRenumberedSince(store: string, count: number, last: VersionNumber): boolean {
  return mergesOf(store).some((each) => each.count > count && each.runs.some(([old]) => old <= last));
}

/** Call when the user has seen the present numbers. */
export async function noteNumbersSeen(store: string): Promise<void> {
  const merges = mergesOf(store);
  if (merges.some(({ isSeen }) => !isSeen))
    await write(
      store,
      merges.map((each) => ({ ...each, isSeen: true })),
    );
}
