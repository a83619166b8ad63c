/** The facts behind `status --check`: known damage, and pushes or audits that are overdue. */
import { statSync } from 'node:fs';
import { showDuration } from '../../encoding/quantities.js';
import { toHex } from '../../encoding/bytes.js';
import { readAcceptedLoss } from '../../trust/accepted-loss.js';
import { type Checked, knownDamage, readHealth, showDamage } from '../../trust/health.js';
import { readLastAudit } from '../../trust/last-audit.js';
import { stateFile } from '../../util/state-directory.js';
import { settingsOf } from '../../volume/settings.js';
import type { Reading } from './read.js';
import { remoteOf } from './remote-state.js';

const HOUR_MS = 3_600_000;

/** How long a version may stay unpushed, if a mount pushes it and if the user does. */
export const PUSH_WITHIN_MS = { byMount: HOUR_MS, byHand: 24 * HOUR_MS };

/** A scheduled audit is overdue when it is late by its interval, and at least by this. */
const AUDIT_GRACE_MS = 60_000;

export interface StatusAlarm {
  readonly kind: 'damage' | 'push' | 'audit';
  readonly message: string;
}

/** A cache holds only part of its volume, so its checks are of its remote. */
export function checkedOf({ volume, access }: Pick<Reading, 'volume' | 'access'>): Checked {
  return { location: access?.url ?? volume.path, volumeId: toHex(volume.head.volumeId) };
}

/** The time of the oldest change that the remote lacks, or undefined if there is none or it cannot be told. */
export function unpushedSince(reading: Reading): number | undefined {
  const { volume, daemon } = reading;
  const remote = remoteOf(reading);
  if (!remote || remote.upToDate) return undefined;
  const [oldest] = remote.lag > 0 ? volume.versions.from(volume.head.nextVersion - remote.lag) : [];
  if (!oldest) return daemon?.remoteFailingSince;
  // Without its key a volume shows no times, but the version is no older than the last push.
  return volume.encryption.isReadable
    ? oldest.time
    : statSync(stateFile(volume.path, 'remote'), { throwIfNoEntry: false })?.mtimeMs;
}

function damageOf(reading: Reading): string | undefined {
  const { volume, daemon } = reading;
  const known = knownDamage(checkedOf(reading));
  if (known) return showDamage(known);
  if (daemon?.isStuck) return "the newest saves cannot be committed; the daemon's log says why";
  const isLost =
    settingsOf(volume).lost &&
    readAcceptedLoss(volume.head.volumeId).size === 0 &&
    !readHealth(checkedOf(reading), 'damage')?.cleared;
  return isLost ? 'a repair found data lost; run flexfs verify' : undefined;
}

export function alarmsOf(reading: Reading, pushWithinMs?: number): StatusAlarm[] {
  const checked = checkedOf(reading);
  const duties = readHealth(checked, 'schedule');
  const remote = remoteOf(reading);
  const within =
    pushWithinMs ??
    duties?.pushWithinMs ??
    (remote?.continuous ? PUSH_WITHIN_MS.byMount : PUSH_WITHIN_MS.byHand);
  const waitingMs = Date.now() - (unpushedSince(reading) ?? Infinity);
  const every = duties?.auditEveryMs ?? Infinity;
  const audited = [duties?.since, readLastAudit(checked.location, checked.volumeId)?.time].map(
    (time) => Date.parse(time ?? '') || 0,
  );
  const isAuditLate = Date.now() > Math.max(...audited) + every + Math.max(every, AUDIT_GRACE_MS);
  const messages = {
    damage: damageOf(reading),
    push:
      waitingMs > within &&
      `changes have waited over ${showDuration(within)} for ${remote?.url}; run flexfs push`,
    audit:
      isAuditLate &&
      `the audit that is scheduled every ${showDuration(every)} is overdue; run flexfs audit, and check that the drive is mounted`,
  };
  return (['damage', 'push', 'audit'] as const).flatMap((kind) =>
    messages[kind] ? { kind, message: messages[kind] } : [],
  );
}
