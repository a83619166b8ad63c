import { showName } from '../encoding/text.js';
import type { Version } from '../format/version.js';
import type { LogEntry } from '../volume/log.js';
import { showKind, showPath } from './changes.js';
import { paint } from './output.js';
import { showSize, showTime } from './units.js';

const SHOWN_CHANGES = 3;

function causeOf({ cause, source }: Version): string[] {
  if (cause === 'init') return ['new volume'];
  if (cause === 'autosave') return ['(saved while open)'];
  if (cause === 'rollback') return [`(rollback to ${source})`];
  return cause === 'restore' ? [`(restore from ${source})`] : [];
}

function summaryOf({ version, changes, complete }: LogEntry): string {
  const shown = changes.slice(0, SHOWN_CHANGES).map((change, index) => {
    return `${change.kind === changes[index - 1]?.kind ? '' : `${showKind(change.kind)} `}${showPath(change)}`;
  });
  const hidden = changes.length - shown.length;
  if (!complete || hidden > 0) shown.push(complete ? `and ${hidden} more` : 'and many more');
  const what =
    shown.length > 0 ? [shown.join(', ')] : version.cause === 'init' ? [] : ['times or links only'];
  return [...causeOf(version), ...what].join(' ');
}

export function logLine(entry: LogEntry, width: number): string {
  const { number, time, addedBytes, program } = entry.version;
  return [
    paint('yellow', String(number).padStart(width)),
    showTime(time),
    (addedBytes > 0 ? `+${showSize(addedBytes)}` : '').padStart(11),
    showName(program).padEnd(10),
    summaryOf(entry),
  ].join('  ');
}
