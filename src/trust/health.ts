/** What this machine remembers of a store's or a remote's health, beside its anchor. Each record belongs to one volume. */
import { randomUUID } from 'node:crypto';
import { readStateFile, stateFile, writeStateFile } from '../util/state-directory.js';
import { readLastAudit } from './last-audit.js';

export interface Checked {
  /** A store's canonical path, or a URL. */
  readonly location: string;
  readonly volumeId: string;
}

export interface Damage {
  readonly time: string;
  readonly reason: string;
}

/** What the last writable or auditing mount was asked to do. `since` is when the audits were first scheduled. */
export interface Duties {
  readonly since: string;
  readonly auditEveryMs?: number;
  readonly pushWithinMs?: number;
  readonly pushUrl?: string;
}

/** How far the rolling full read has come. `share` is of the range of block ids, and `nextBlock` the first id not read. */
export interface FullRead {
  readonly periodMs: number;
  readonly started: string;
  readonly lastStep: string;
  readonly share: number;
  readonly nextBlock: number;
  /** When a pass was last completed. */
  readonly finished: string | null;
}

interface Records {
  /** `cleared` is when a full check last found no damage. */
  damage: { readonly found?: Damage; readonly cleared?: string };
  schedule: Duties;
  reading: FullRead;
  /** The store's size at a few recent times, oldest first. */
  growth: readonly { readonly time: number; readonly bytes: number }[];
  /** Set once the store has been mounted for other users. */
  shared: true;
  /** When changes were first seen that came after the pushed head with this sequence. */
  unpushed: { readonly after: number; readonly time: number };
}

export function readHealth<Kind extends keyof Records>(
  { location, volumeId }: Checked,
  kind: Kind,
): Records[Kind] | undefined {
  const stored = readStateFile<{ volumeId: string; record?: Records[Kind] }>(stateFile(location, kind));
  return stored?.volumeId === volumeId ? stored.record : undefined;
}

/** A failure to write is ignored, because the check or the mount that it follows is still valid. */
export function writeHealth<Kind extends keyof Records>(
  { location, volumeId }: Checked,
  kind: Kind,
  record: Records[Kind],
): Promise<void> {
  return writeStateFile(stateFile(location, kind), { volumeId, record }, `${randomUUID()}.new`).catch(
    () => {},
  );
}

export function noteDamage(subject: Checked, reason: string): Promise<void> {
  return writeHealth(subject, 'damage', { found: { time: new Date().toISOString(), reason } });
}

/** Records the result of a check that has read everything. Only such a check clears damage, since a sample may miss it. */
export function noteFullCheck(subject: Checked, isSound: boolean, name: string): Promise<void> {
  return isSound
    ? writeHealth(subject, 'damage', { cleared: new Date().toISOString() })
    : noteDamage(subject, `${name} found damage`);
}

/** Damage that was found, and that no full check has cleared since. */
export function knownDamage(subject: Checked): Damage | undefined {
  const { found, cleared = '' } = readHealth(subject, 'damage') ?? {};
  // The state files of flexfs 1.0 have a failure only in the record of the last audit.
  const last = readLastAudit(subject.location, subject.volumeId);
  return (
    found ??
    (last && !last.ok && last.time > cleared ? { time: last.time, reason: 'an audit failed' } : undefined)
  );
}

export function showDamage({ time, reason }: Damage): string {
  return `${reason} on ${time.slice(0, 10)}; run flexfs verify, and if need be flexfs repair`;
}
