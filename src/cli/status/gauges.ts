import type { StatusAlarm } from '../../operations/client/alarms.js';
import type { Gauge } from '../output/prometheus.js';
import type { Status } from './facts.js';

/** `flexfs status --prometheus`. */

const secondsOf = (time: string | null | undefined) => (time ? Date.parse(time) / 1000 : undefined);

export function damageGauge(isDamaged: boolean): Gauge {
  return ['damaged', 'Whether damage is known.', isDamaged];
}

export function gaugesOf(status: Status): Gauge[] {
  const { remotes, lastAudit, fullRead } = status;
  const rings = (kind: StatusAlarm['kind']) => status.alarms.some((alarm) => alarm.kind === kind);
  return [
    damageGauge(rings('damage')),
    ['push_overdue', 'Whether changes have waited too long for the remote.', rings('push')],
    ['sync_stuck', 'Whether sync with the other machines is stuck.', rings('sync')],
    ['conflicts', 'The conflicts between machines that remain.', status.conflicts.length],
    ['audit_overdue', 'Whether a scheduled audit is overdue.', rings('audit')],
    ['space_low', "Whether the store's disk is going to be full.", rings('space')],
    ['mounted', 'Whether the volume is mounted.', status.directory !== null],
    ['versions', 'The number of versions.', status.versions],
    ['logical_bytes', 'The size of the files in the newest version.', status.logicalBytes],
    ['store_bytes', 'The size of the store.', status.storeBytes],
    [
      'unpushed_versions',
      'The most versions that a remote lacks.',
      remotes.length > 0 ? Math.max(...remotes.map(({ lag }) => lag)) : undefined,
    ],
    [
      'oldest_unpushed_timestamp_seconds',
      'When the oldest change that the remote lacks was made.',
      secondsOf(status.unpushedSince),
    ],
    ['last_audit_success', 'Whether the last audit passed.', lastAudit?.ok],
    ['last_audit_timestamp_seconds', 'When the last audit ended.', secondsOf(lastAudit?.time)],
    ['full_read_ratio', 'How far the present pass of the full read has come.', fullRead?.share],
    [
      'last_full_read_timestamp_seconds',
      'When a pass of the full read last ended.',
      secondsOf(fullRead?.finished),
    ],
  ];
}
