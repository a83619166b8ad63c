/** Removes versions from layer 2. Their blocks and nodes stay in the store until garbage collection. */
import type { VersionNumber } from '../../format/kinds.js';
import { type Version } from '../../format/version.js';
import { percent, type Job } from '../../util/job.js';
import type { Transaction } from '../../volume/transaction.js';
import type { WriterToken } from '../../volume/writer-token.js';
import { Rewriter } from '../rewriter.js';

/** How many edits of layer 2 go into one head. On a full disk, each head makes garbage whose room the next can use. */
const BATCH = 48;

/** Moves the versions that stay off the doomed ones, so that those can be removed. */
async function reparent(token: WriterToken, job: Job, doomed: readonly VersionNumber[]): Promise<void> {
  const going = new Set(doomed);
  const replace = (version: Version) => (going.has(version.number) ? undefined : version);
  const rewriter = new Rewriter(token.volume, replace, { from: doomed[0] });
  const commit = () => token.change((transaction) => rewriter.applyTo(transaction));
  job.setProgress(() => `Folding changes into the versions that stay: at ${rewriter.next}`);
  for (const steps = rewriter.steps(); !steps.next().done;) {
    if (rewriter.unapplied >= BATCH) commit();
    if (job.shouldYield) await job.yield();
  }
  commit();
}

/**
 * Pops versions off the end of `numbers` and removes them, as many as fit in one head. Consecutive versions
 * take one edit. Returns how many were removed.
 */
function removeSome(
  transaction: Transaction,
  numbers: VersionNumber[],
  pinned: ReadonlySet<VersionNumber>,
): number {
  let removed = 0;
  for (
    let edits = 0;
    edits < BATCH && numbers.length > 0 && !pinned.has(numbers[numbers.length - 1]);
    edits++
  ) {
    const last = numbers.pop() as VersionNumber;
    let first = last;
    while (numbers.at(-1) === first - 1 && !pinned.has(first - 1)) first = numbers.pop() as VersionNumber;
    removed += transaction.removeVersions(first, last);
  }
  return removed;
}

/**
 * Removes versions, given in ascending order, and returns how many were removed. Every intermediate head is
 * consistent: the survivors are reparented first, and children are removed before their parents. `pinned` is
 * called again before each step, because a program may open an old file at any moment.
 */
export async function prune(
  token: WriterToken,
  job: Job,
  wanted: readonly VersionNumber[],
  pinned: () => ReadonlySet<VersionNumber>,
): Promise<number> {
  let left: VersionNumber[] = [];
  for (const number of wanted) {
    if (token.volume.versions.has(number)) left.push(number);
    if (job.shouldYield) await job.yield();
  }
  let removed = 0;
  job.setProgress(() => `Removing versions: ${percent(removed, wanted.length)}`);
  for (;;) {
    const pins = pinned();
    left = left.filter((number) => !pins.has(number));
    if (left.length === 0) return removed;
    await reparent(token, job, left);
    job.setProgress(() => `Removing versions: ${percent(removed, wanted.length)}`);
    for (let count = 1; count > 0; await job.yield())
      removed += count = token.change((transaction) => removeSome(transaction, left, pinned()));
  }
}
