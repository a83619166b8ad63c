/** The facts behind `status --check`: known damage, pushes or audits that are overdue, and a disk that is filling up. */
import { toHex } from '../../encoding/bytes.js';
import { showDuration } from '../../encoding/quantities.js';
import { isUnerasedAt, readLinks } from '../../remote/link.js';
import {
  type Checked,
  knownDamage,
  readAcceptedLoss,
  readHealth,
  readLastAudit,
  showDamage,
  writeHealth,
} from '../../trust/health.js';
import { settingsOf } from '../../volume/settings.js';
import type { Reading } from './read.js';
import { remoteOf } from './remote-state.js';
import { shortageOf, spaceMessage } from './space-alarm.js';

const HOUR_MS = 3_600_000;

/** How long a version may stay unpushed, if a mount pushes it and if the user does. */
export const PUSH_WITHIN_MS = { byMount: HOUR_MS, byHand: 24 * HOUR_MS };

/** A scheduled audit is overdue when it is late by its interval, and at least by this. */
const AUDIT_GRACE_MS = 60_000;

export interface StatusAlarm {
  readonly kind: 'damage' | 'push' | 'audit' | 'space';
  readonly message: string;
}

/** A cache holds only part of its volume, so its checks are of its remote. */
export function checkedOf({ volume, access }: Pick<Reading, 'volume' | 'access'>): Checked {
  return { location: access?.url ?? volume.path, volumeId: toHex(volume.head.volumeId) };
}

/**
 * The time of the oldest change that the remote lacks, or undefined if there is none. A locked volume shows no times,
 * and a change of tags or ignored files has none. Such a change is dated by the first call that sees it.
 */
export async function unpushedSince(reading: Reading): Promise<number | undefined> {
  const { volume } = reading;
  const remote = remoteOf(reading);
  if (!remote || remote.upToDate) return undefined;
  const [oldest] = remote.lag > 0 ? volume.versions.from(volume.head.nextVersion - remote.lag) : [];
  if (oldest && volume.encryption.isReadable) return oldest.time;
  const after = readLinks(volume.path, volume.head)?.shared[remote.url]?.sequence ?? -1;
  const seen = readHealth(checkedOf(reading), 'unpushed');
  if (seen?.after === after) return seen.time;
  const time = Date.now();
  await writeHealth(checkedOf(reading), 'unpushed', { after, time });
  return time;
}

function damageOf(reading: Reading): string | undefined {
  const { volume, daemon } = reading;
  const known = knownDamage(checkedOf(reading));
  if (known) return showDamage(known);
  if (daemon?.isStuck) return "the newest saves cannot be committed; the daemon's log says why";
  if (daemon?.isRemoteDamaged) return daemon.remoteError;
  const isLost =
    settingsOf(volume).lost &&
    readAcceptedLoss(volume.head.volumeId).size === 0 &&
    !readHealth(checkedOf(reading), 'damage')?.cleared;
  return isLost ? 'a repair found data lost; run flexfs verify' : undefined;
}

export function alarmsOf(
  reading: Reading,
  unpushed: number | undefined,
  pushWithinMs?: number,
): StatusAlarm[] {
  const checked = checkedOf(reading);
  const duties = readHealth(checked, 'schedule');
  const remote = remoteOf(reading);
  const within =
    pushWithinMs ??
    duties?.pushWithinMs ??
    (remote?.continuous ? PUSH_WITHIN_MS.byMount : PUSH_WITHIN_MS.byHand);
  const waitingMs = Date.now() - (unpushed ?? Infinity);
  const every = duties?.auditEveryMs ?? Infinity;
  const audited = [duties?.since, readLastAudit(checked.location, checked.volumeId)?.time].map(
    (time) => Date.parse(time ?? '') || 0,
  );
  const isAuditLate = Date.now() > Math.max(...audited) + every + Math.max(every, AUDIT_GRACE_MS);
  const { volume, daemon } = reading;
  const shortage = daemon && !daemon.readOnly ? shortageOf(volume, checked) : undefined;
  // While a mount is at work, the erasing follows the push by itself.
  const isUnerased =
    remote && (!daemon?.access || daemon.remoteError) && isUnerasedAt(volume.path, remote.url, volume.head);
  const messages = {
    space: shortage && spaceMessage(volume, shortage, { namesPaths: volume.encryption.isReadable }),
    damage: damageOf(reading),
    push:
      waitingMs > within
        ? `changes have waited over ${showDuration(within)} for the remote; run flexfs push ${remote?.url}`
        : isUnerased && `the remote has not erased what was purged; run flexfs push ${remote.url}`,
    audit:
      isAuditLate &&
      `the audit that is scheduled every ${showDuration(every)} is overdue; run flexfs audit, and check that the drive is mounted`,
  };
  return (['damage', 'push', 'audit', 'space'] as const).flatMap((kind) =>
    messages[kind] ? { kind, message: messages[kind] } : [],
  );
}
