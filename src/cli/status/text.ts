/** `flexfs status` for people. */
import { printable } from '../../encoding/text.js';
import type { LostRanges } from '../../format/losses.js';
import type { RemoteFacts } from '../../operations/client/remote-state.js';
import type { LastAudit } from '../../trust/health.js';
import { percent } from '../../util/job.js';
import { showPolicy } from '../input/rules.js';
import type { Lines } from '../output/print.js';
import { showCount, showDuration, showFiles, showRanges, showSize, showTime } from '../output/units.js';
import type { Status } from './facts.js';

/** `status` lists this many conflicts, and as many waiting files. */
const MOST_PATHS = 10;

export function showRemote({ url, lag, upToDate, error }: RemoteFacts): string {
  const state = upToDate ? 'all is pushed' : `${lag > 0 ? showCount(lag, 'version') : 'changes'} to push`;
  return `${url}: ${state}${error ? `; ${error}` : ''}`;
}

export function showAudit(last: LastAudit | null): string {
  if (!last) return 'none yet';
  return `${last.ok ? 'passed' : 'FAILED'} on ${showTime(Date.parse(last.time))}${last.ok ? '' : '; run flexfs verify'}`;
}

function showFullRead({ share, started, finished, periodMs }: NonNullable<Status['fullRead']>): string {
  const last = finished ? `all of it on ${showTime(Date.parse(finished))}` : 'no pass is complete yet';
  return share < 1
    ? `${percent(share, 1)} since ${showTime(Date.parse(started))}, of a pass in ${showDuration(periodMs)}; ${last}`
    : last;
}

function showLost({ versions, records, blocks }: LostRanges): string {
  const parts = [
    versions && `versions ${showRanges(versions)}`,
    (records ?? blocks) && 'data that flexfs verify lists',
  ];
  return `${parts.filter(Boolean).join(', and ')}; no repair has found a copy`;
}

function row(label: string, value: string): string {
  return label.padEnd(9) + printable(value);
}

function pathRows(label: string, lines: readonly string[]): Lines {
  const more = lines.length - MOST_PATHS;
  return [
    lines.slice(0, MOST_PATHS).map((line) => row(label, line)),
    more > 0 && row('', `and ${more} more, which --json lists`),
  ].flat();
}

function sizeRows(status: Status): Lines {
  if (status.storeBytes === null) return [];
  const stored = showSize(status.storeBytes);
  if (status.historyBytes === null)
    return row(
      'Stored',
      `${stored}${status.cache ? ' here' : '; --sizes works out the savings and the cost of history'}`,
    );
  const [dedup, compression] = [status.dedupSavedBytes, status.compressionSavedBytes].map(showSize);
  const [files, history] = [status.currentBytes, status.historyBytes].map(showSize);
  return [
    row('Saved', `${dedup} by deduplication, ${compression} by compression`),
    row('Stored', `${stored}: ${files} for the files, ${history} for history`),
  ];
}

export function statusRows(status: Status): Lines {
  const { time, logicalBytes, ignored } = status;
  const how = `${status.driver} driver, pid ${status.pid}${status.readOnly ? ', read-only' : ''}`;
  const unsaved = status.unsavedFiles > 0 ? `; ${showCount(status.unsavedFiles, 'file')} being written` : '';
  const when = time ? ` on ${status.branch}, ${showTime(Date.parse(time))}` : '';
  return [
    row(status.cache ? 'Cache' : 'Store', `${status.store}${status.encrypted ? ' (encrypted)' : ''}`),
    status.remotes.map((remote) => row('Remote', showRemote(remote))),
    pathRows(
      'Conflict',
      status.conflicts.map(({ path, keptAs }) => `${path}: the other side is ${keptAs}`),
    ),
    pathRows(
      'Waiting',
      status.waiting.map((path) => `${path}: another machine's change comes when it is closed`),
    ),
    row('Mount', status.directory ? `${status.directory} (${how})` : 'not mounted'),
    row('Version', `${status.version}${when}${unsaved}`),
    row('History', showCount(status.versions, 'version')),
    row(
      'Files',
      `${logicalBytes === null ? '' : `${showSize(logicalBytes)} in `}${showFiles(status.inodes - 1)}`,
    ),
    ignored.inodes > 0 &&
      row('Ignored', `${showSize(ignored.bytes)} in ${showFiles(ignored.inodes)}, with no history`),
    ignored.faults.map((fault) => row('Warning', fault)),
    sizeRows(status),
    row('Policy', showPolicy(status.policy ?? undefined)),
    status.policyWait && row('', `It waits: ${status.policyWait}`),
    row('Audit', showAudit(status.lastAudit)),
    status.fullRead && row('Read', showFullRead(status.fullRead)),
    status.alarms.map(({ message }) => row('Alarm', message)),
    status.lost && row('Lost', showLost(status.lost)),
    row('Root', status.root),
    row('Anchor', status.anchor ?? 'none: nothing vouches for this store'),
    row('Log', status.log),
  ];
}
