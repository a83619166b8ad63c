/** The warnings and confirmations that `prune` and `policy` give before they remove history. */
import { isatty } from 'node:tty';
import { rangesOfNumbers } from '../format/losses.js';
import type { ClockDoubts } from '../upkeep/retention/clock.js';
import type { Collected } from '../upkeep/retention/collect.js';
import type { Rules } from '../volume/settings.js';
import { flag } from './command.js';
import { confirm } from './input/confirm.js';
import { notify } from './output/print.js';
import { showCount, showDuration, showRanges, showSize, showTime } from './output/units.js';

export const YES = { ...flag('Do not ask or warn before removing most versions'), alias: 'y' } as const;

export interface Removal {
  readonly doomed: readonly number[];
  readonly total: number;
}

/**
 * True if all three standard streams are terminals. A script started from a terminal usually captures the
 * output, and must not be stopped by a question.
 */
export function canAsk(): boolean {
  return [0, 1, 2].every(isatty);
}

function showBareSize({ doubtedSize: maxSize = 0 }: Rules): string {
  return `--max-size ${maxSize} has no unit, and so means ${showSize(maxSize)}, which is less than an empty store`;
}

export function showIdleSize(rules: Rules): string {
  return `${showBareSize(rules)}. It removes nothing: write it with a unit, such as ${rules.doubtedSize}G, or insist with --yes`;
}

/** Returns the rules with a suspiciously small `--max-size` that has no unit taken literally, as bytes. */
export function literally(rules: Rules): Rules {
  const { doubtedSize, ...rest } = rules;
  return doubtedSize === undefined ? rest : { ...rest, maxSize: doubtedSize };
}

/**
 * Asks for confirmation before most versions are removed, or if `typed` has a size without a unit, and
 * throws unless the user agrees. Without a terminal, it only warns.
 */
export async function agreeTo({ doomed, total }: Removal, subject: string, typed?: Rules): Promise<void> {
  const doubted = typed?.doubtedSize !== undefined && typed;
  const isMost = 2 * doomed.length > total;
  const what = `${doomed.length} of ${showCount(total, 'version')}${doomed.length > 0 ? `: ${showRanges(rangesOfNumbers(doomed))}` : ''}`;
  if (!canAsk()) {
    if (isMost) notify(`warning: ${subject} removes most of the history, ${what}`);
  } else if (isMost || doubted) {
    if (doubted) notify(showBareSize(doubted));
    notify(`${subject} would remove ${what}`);
    await confirm('They cannot be brought back. Go on?');
  }
}

/**
 * Explains that a jump of the clock makes the time-based rules keep extra versions. Undefined if there was
 * none.
 */
export function showDoubts({ jumps, future }: ClockDoubts): string | undefined {
  const jump = jumps.find(({ mayBeFromPruning }) => !mayBeFromPruning);
  if (jump) {
    const { before, after, until } = jump;
    const days = showDuration(86_400_000 * Math.round((after.time - before.time) / 86_400_000));
    return `the time jumped by ${days} at version ${after.number}. In case the clock is wrong, older versions are kept as they were before that, until ${showTime(until)}`;
  }
  return (
    future &&
    `the clock jumped: version ${future.number} is dated ${showTime(future.time)}, in the future, so no version's age is counted from it`
  );
}

export function showCollected({ freedBytes, storeBytes }: Collected): string {
  return `Freed ${showSize(freedBytes)}; the store is now ${showSize(storeBytes)}`;
}

/** Says why removed data is still in the store's files, if it is, and makes the command fail. */
export function reportUnerased({ erased, openFiles = 0 }: Collected & { openFiles?: number }): void {
  if (erased !== false) return;
  process.exitCode = 3;
  notify(
    openFiles > 0
      ? `${showCount(openFiles, 'removed file is', 'removed files are')} still open, and so still in the store; after closing, run flexfs gc`
      : 'a command that is reading the store kept its files from being erased, so what was removed may still be in them; run flexfs gc when that has ended',
  );
}

export const FORCE = flag('Go on although an append-only server would refuse the result');
