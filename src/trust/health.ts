/**
 * What this machine remembers of a store's or a remote's health. Each kind of record is a file of its own in the state
 * directory, and is replaced atomically, so a daemon and a command can write different records at once without a lock.
 * With one file for all, either would have to rewrite the other's records, and could drop a note of damage.
 */
import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { type Binary, fromHex, type Hash, toHex } from '../encoding/bytes.js';
import { unlessFailed } from '../util/errors.js';
import { readStateFile, stateFile, writeStateFile } from '../util/state-directory.js';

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

export interface LastAudit {
  readonly volumeId: string;
  readonly time: string;
  readonly ok: boolean;
  readonly version: number | null;
  readonly samples: number;
}

interface Records {
  /** The owner's last audit. It includes the volume's id, so its file holds it bare and not as `{ volumeId, record }`. */
  audit: LastAudit;
  /** `cleared` is when a full check last found no damage. */
  damage: { readonly found?: Damage; readonly cleared?: string };
  schedule: Duties;
  reading: FullRead;
  /** The store's size at a few recent times, oldest first. */
  growth: readonly { readonly time: number; readonly bytes: number }[];
  /** Set once the store has been mounted for other users. */
  shared: true;
  /** `after` is the sequence number of the last pushed head, and `time` is when a later change was first seen. */
  unpushed: { readonly after: number; readonly time: number };
}

export function readHealth<Kind extends keyof Records>(
  { location, volumeId }: Checked,
  kind: Kind,
): Records[Kind] | undefined {
  const stored = readStateFile<{ volumeId: string; record?: Records[Kind] }>(stateFile(location, kind));
  if (stored?.volumeId !== volumeId) return undefined;
  return kind === 'audit' ? (stored as Records[Kind]) : stored.record;
}

function replace(file: string, value: unknown): Promise<void> {
  return writeStateFile(file, value, `${randomUUID()}.new`);
}

/** A failure to write is ignored, because the check or the mount that it follows is still valid. */
export function writeHealth<Kind extends keyof Records>(
  { location, volumeId }: Checked,
  kind: Kind,
  record: Records[Kind],
): Promise<void> {
  return replace(stateFile(location, kind), kind === 'audit' ? record : { volumeId, record }).catch(() => {});
}

export function readLastAudit(location: string, volumeId: string): LastAudit | undefined {
  const last = readHealth({ location, volumeId }, 'audit');
  return last && Date.parse(last.time) > 0 ? last : undefined;
}

/**
 * The hashes of the blocks and nodes whose loss the owner has accepted, in any copy of the volume. They are kept outside the
 * store, because a store that could excuse its own damage would pass any audit. An unreadable file accepts nothing.
 */
export function readAcceptedLoss(volumeId: Binary): ReadonlySet<Hash> {
  const hashes = () => readStateFile<string[]>(stateFile(toHex(volumeId), 'loss'))?.map(fromHex);
  return new Set(unlessFailed(hashes));
}

/** Replaces the accepted loss. Unlike `writeHealth`, it throws on failure, since this records a decision of the owner's. */
export async function writeAcceptedLoss(volumeId: Binary, hashes: readonly Hash[]): Promise<void> {
  const file = stateFile(toHex(volumeId), 'loss');
  if (hashes.length > 0) await replace(file, hashes.map(toHex));
  else rmSync(file, { force: true });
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
