/** What `prune` and `policy` say and ask before history goes. */
import { isatty } from 'node:tty';
import type { ClockDoubts } from '../volume/retention/clock.js';
import type { Rules } from '../volume/retention/rules.js';
import { confirm } from './input/confirm.js';
import { notify } from './output/print.js';
import { showCount, showDuration, showRanges, showSize, showTime, toRanges } from './output/units.js';

export const YES = {
  type: 'boolean',
  alias: 'y',
  describe: 'Do not ask or warn before removing most versions',
} as const;

export interface Removal {
  readonly doomed: readonly number[];
  readonly total: number;
}

/** A script that was started from a terminal usually takes the output, and must not be stopped by a question. */
export function canAsk(): boolean {
  return [0, 1, 2].every(isatty);
}

function showBareSize({ doubtedSize: maxSize = 0 }: Rules): string {
  return `--max-size ${maxSize} has no unit, and so means ${showSize(maxSize)}, which is less than an empty store`;
}

export function showIdleSize(rules: Rules): string {
  return `${showBareSize(rules)}. It removes nothing: write it with a unit, such as ${rules.doubtedSize}G, or insist with --yes`;
}

/** The rules with a size that lacks its unit taken at its word. */
export function literally(rules: Rules): Rules {
  const { doubtedSize, ...rest } = rules;
  return doubtedSize === undefined ? rest : { ...rest, maxSize: doubtedSize };
}

/** On a terminal, asks before most versions go, and throws unless the user agrees. Elsewhere it warns. */
export async function agreeTo({ doomed, total }: Removal, subject: string, doubted?: Rules): Promise<void> {
  const isMost = 2 * doomed.length > total;
  const what = `${doomed.length} of ${showCount(total, 'version')}${doomed.length > 0 ? `: ${showRanges(toRanges(doomed))}` : ''}`;
  if (!canAsk()) {
    if (isMost) notify(`warning: ${subject} removes most of the history, ${what}`);
  } else if (isMost || doubted) {
    if (doubted) notify(showBareSize(doubted));
    notify(`${subject} would remove ${what}`);
    await confirm('They cannot be brought back. Go on?');
  }
}

/** Why rules that go by time keep more than they otherwise would, if they do. */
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
