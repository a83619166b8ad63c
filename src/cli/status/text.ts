/** `flexfs status` for people. */
import type { LostRanges } from '../../format/losses.js';
import type { LastAudit } from '../../trust/health.js';
import { percent } from '../../util/job.js';
import { showPolicy } from '../input/rules.js';
import { showCount, showDuration, showRanges, showSize, showTime } from '../output/units.js';
import type { Status } from './facts.js';

function showRemote({ url, lag, upToDate, error }: NonNullable<Status['remote']>): string {
  const state = upToDate ? 'all is pushed' : `${lag > 0 ? showCount(lag, 'version') : 'changes'} to push`;
  return `${url}: ${state}${error ? `; ${error}` : ''}`;
}

function showAudit(last: LastAudit | null): string {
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

export function statusRows(status: Status): string[][] {
  const how = `${status.driver} driver, pid ${status.pid}${status.readOnly ? ', read-only' : ''}`;
  const unsaved = status.unsavedFiles > 0 ? `; ${showCount(status.unsavedFiles, 'file')} being written` : '';
  return [
    [status.cache ? 'Cache' : 'Store', `${status.store}${status.encrypted ? ' (encrypted)' : ''}`],
    ...(status.remote ? [['Remote', showRemote(status.remote)]] : []),
    ['Mount', status.directory ? `${status.directory} (${how})` : 'not mounted'],
    [
      'Version',
      `${status.version}${status.time ? ` on ${status.branch}, ${showTime(Date.parse(status.time))}` : ''}${unsaved}`,
    ],
    ['History', showCount(status.versions, 'version')],
    [
      'Files',
      `${status.logicalBytes === null ? '' : `${showSize(status.logicalBytes)} in `}${showCount(status.inodes - 1, 'file or folder', 'files and folders')}`,
    ],
    ...(status.ignored.inodes > 0
      ? [
          [
            'Ignored',
            `${showSize(status.ignored.bytes)} in ${showCount(status.ignored.inodes, 'file or folder', 'files and folders')}, with no history`,
          ],
        ]
      : []),
    ...status.ignored.faults.map((fault) => ['Warning', fault]),
    ...(status.storeBytes === null
      ? []
      : status.historyBytes === null
        ? [
            [
              'Stored',
              `${showSize(status.storeBytes)}${status.cache ? ' here' : '; --sizes works out the savings and the cost of history'}`,
            ],
          ]
        : [
            [
              'Saved',
              `${showSize(status.dedupSavedBytes)} by deduplication, ${showSize(status.compressionSavedBytes)} by compression`,
            ],
            [
              'Stored',
              `${showSize(status.storeBytes)}: ${showSize(status.currentBytes)} for the files, ${showSize(status.historyBytes)} for history`,
            ],
          ]),
    ['Policy', showPolicy(status.policy ?? undefined)],
    ...(status.policyWait ? [['', `It waits: ${status.policyWait}`]] : []),
    ['Audit', showAudit(status.lastAudit)],
    ...(status.fullRead ? [['Read', showFullRead(status.fullRead)]] : []),
    ...status.alarms.map(({ message }) => ['Alarm', message]),
    ...(status.lost ? [['Lost', showLost(status.lost)]] : []),
    ['Root', status.root],
    ['Anchor', status.anchor ?? 'none: nothing vouches for this store'],
    ['Log', status.log],
  ];
}
