/** What `find`, `grep` and `du` share. */
import type { VersionNumber } from '../format/kinds.js';
import { rangesOfNumbers } from '../format/losses.js';
import type { StepOptions } from '../history/steps.js';
import { percent } from '../util/job.js';
import { batchesOf } from '../util/tasks.js';
import { findPath, findTarget, type Target } from './input/target.js';
import { notify, print, printJsonArray } from './output/print.js';
import { Progress } from './output/progress.js';
import { showRanges } from './output/units.js';

/** The folder or file to search: PATH, or else the working folder. */
export function searchTarget({ path, C }: { path?: string; C?: string }): Target {
  return path === undefined ? findTarget(C) : findPath(path, C);
}

/** Runs a search with a line of progress. Versions that cannot be read are left out, and reported with exit code 1. */
export function searching<Result>(search: (options: StepOptions) => Result): Result {
  const [progress, damaged] = [new Progress(), [] as VersionNumber[]];
  try {
    return search({
      onDamage: (version) => damaged.push(version),
      onProgress: (share) => progress.update(() => `Reading history: ${percent(Math.max(0, share), 1)}`),
    });
  } finally {
    progress.end();
    if (damaged.length > 0) reportDamage(`versions ${showRanges(rangesOfNumbers(damaged))}`);
  }
}

export function reportDamage(what: string): void {
  notify(`damage kept ${what} from being read; flexfs verify lists it, and flexfs repair mends what it can`);
  process.exitCode = 1;
}

export function showSpan({ first, last }: { first: VersionNumber; last: VersionNumber }): string {
  return showRanges([[first, last]]);
}

/** Prints the items as lines, or as a JSON array. */
export function printAll<Item>(
  json: boolean,
  items: readonly Item[],
  show: { json: (item: Item) => unknown; line: (item: Item) => string },
): void {
  if (json) return printJsonArray(items.map(show.json));
  for (const batch of batchesOf(items, 512)) print(...batch.map(show.line));
}
