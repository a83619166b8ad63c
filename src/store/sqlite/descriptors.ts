/** Closing any descriptor of a file drops all of the process's POSIX locks on it, and SQLite relies on those. */
import { closeSync, readdirSync, readlinkSync, realpathSync } from 'node:fs';
import { isExpected, unless } from '../../util/errors.js';

/** Descriptors that are no longer needed, but could not be closed yet. */
const parked = new Set<number>();

function pathOf(fd: number): string | undefined {
  return unless(isExpected, () => readlinkSync(`/proc/self/fd/${fd}`));
}

function descriptorsAt(real: string | undefined): number[] {
  const all = unless(isExpected, () => readdirSync('/proc/self/fd')) ?? [];
  return all.map(Number).filter((fd) => pathOf(fd) === real);
}

/** The descriptors that this process has open on a file, in any of its threads. */
export function descriptorsOf(path: string): number[] {
  return descriptorsAt(realpathSync(path));
}

/** Closes these descriptors, and any from earlier calls, of each file that nothing else in this process has open. */
export function closeWhenUnshared(...descriptors: number[]): void {
  for (const fd of descriptors) parked.add(fd);
  for (const fd of parked) {
    if (!descriptorsAt(pathOf(fd)).every((other) => parked.has(other))) continue;
    parked.delete(fd);
    closeSync(fd);
  }
}
