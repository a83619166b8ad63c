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
import { unlessDamaged } from '../../util/errors.js';
import { settingsOf } from '../../volume/settings.js';
import { waitsOf } from '../../volume/waits.js';
import type { Reading } from './read.js';
import { type RemoteFacts, remotesOf, WAITING_MESSAGE } from './remote-state.js';
import { shortageOf, spaceMessage } from './space-alarm.js';

const HOUR_MS = 3_600_000;

/** How long a version may stay unpushed, if a mount pushes it and if the user does. */
export const PUSH_WITHIN_MS = { byMount: HOUR_MS, byHand: 24 * HOUR_MS };

/** A scheduled audit is overdue when it is late by its interval, and at least by this. */
const AUDIT_GRACE_MS = 60_000;

export interface StatusAlarm {
  readonly kind: 'damage' | 'push' | 'sync' | 'audit' | 'space';
  readonly message: string;
}

/** A cache holds only part of its volume, so its checks are of its remote. */
export function checkedOf({ volume, access }: Pick<Reading, 'volume' | 'access'>): Checked {
  return { location: access?.url ?? volume.path, volumeId: toHex(volume.head.volumeId) };
}

function furthestBehind(reading: Reading): RemoteFacts | undefined {
  return remotesOf(reading)
    .sort((a, b) => Number(a.upToDate) - Number(b.upToDate) || b.lag - a.lag)
    .at(0);
}

/** Why the machines are out of step, if that needs the user or has lasted longer than `within`. */
function stuckSyncOf({ volume, daemon }: Reading, within: number): string | undefined {
  const isLate = (since = Infinity) => Date.now() - since > within;
  const failing = daemon?.remotes.find(
    ({ isDamaged, isStuck, failingSince }) => !isDamaged && (isStuck || isLate(failingSince)),
  );
  if (failing) return `sync is stuck: ${failing.error}`;
  const wait =
    volume.head.waits && volume.encryption.isReadable
      ? unlessDamaged(() => waitsOf(volume).at(0))
      : undefined;
  if (!isLate(wait?.time)) return undefined;
  return daemon?.remotes.length
    ? WAITING_MESSAGE
    : "another machine's changes have been waiting for open files; run flexfs pull --merge";
}

/**
 * The time of the oldest change that a remote lacks, or undefined if there is none. A locked volume shows no times,
 * and a change of tags or ignored files has none. Such a change is dated by the first call that sees it.
 */
export async function unpushedSince(reading: Reading): Promise<number | undefined> {
  const { volume } = reading;
  const remote = furthestBehind(reading);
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
  const damaged = daemon?.remotes.find(({ isDamaged }) => isDamaged);
  if (damaged) return damaged.error;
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
  const remote = furthestBehind(reading);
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
  const unerased = remotesOf(reading).find(
    ({ url, continuous, error }) => (!continuous || error) && isUnerasedAt(volume.path, url, volume.head),
  );
  const messages = {
    space: shortage && spaceMessage(volume, shortage, { namesPaths: volume.encryption.isReadable }),
    damage: damageOf(reading),
    push:
      waitingMs > within
        ? `changes have waited over ${showDuration(within)} for the remote; run flexfs push ${remote?.url}`
        : unerased && `the remote has not erased what was purged; run flexfs push ${unerased.url}`,
    // An outage that holds up pushes is one alarm, and not two.
    sync:
      (waitingMs <= within || daemon?.remotes.some(({ isStuck }) => isStuck)) && stuckSyncOf(reading, within),
    audit:
      isAuditLate &&
      `the audit that is scheduled every ${showDuration(every)} is overdue; run flexfs audit, and check that the drive is mounted`,
  };
  return (['damage', 'push', 'sync', 'audit', 'space'] as const).flatMap((kind) =>
    messages[kind] ? { kind, message: messages[kind] } : [],
  );
}
