/** What becomes of the intent log of a mount that did not end cleanly. */
import { existsSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { fromBinary } from '../../encoding/bytes.js';
import { sha256 } from '../../encoding/sha256.js';
import { repairAdvice } from '../../store/faults.js';
import { intentLogPath } from '../../store/sqlite/file.js';
import { DamageError, NoSpaceError, UnableError, isExpected, messageOf } from '../../util/errors.js';
import { syncPath } from '../../util/system.js';
import { ownerKeyOf } from '../signing.js';
import type { Volume } from '../volume.js';
import type { WriterToken } from '../writer-token.js';
import { commitEntries } from './commit-entries.js';
import { baseOf } from './intent-log.js';
import { HEADER_BYTES, idOf, logKeyOf } from './log-format.js';
import { LogReader, type FoundFrame } from './log-reader.js';

/** Names a number of saves, with the verb that goes with it: "1 save is", "2 saves are". */
export function savesAre(count: number): string {
  return count === 1 ? '1 save is' : `${count} saves are`;
}

/** The frames that continue the volume's head, or `foreign` if the log is not this store's and has saves that it lacks. */
function waitingIn({ header, frames, size }: LogReader, volume: Volume): FoundFrame[] | 'foreign' {
  const { head, store } = volume;
  if (!header) return size > HEADER_BYTES ? 'foreign' : [];
  const last = frames.at(-1);
  if (!last || store.counters.get('replayed') === idOf(header)) return [];
  if (header.volume !== sha256(fromBinary(head.volumeId))) return 'foreign';
  if (header.session !== head.session && header.base !== baseOf(volume))
    return store.lineage.leadsTo({ session: header.session, sequence: last.sequence }, head) ? [] : 'foreign';

  // A power cut may have kept a frame, and lost a head or rows that it builds on. No fsync has returned for such a frame.
  const batch = store.counters.get('batch');
  const later = frames.filter(({ sequence }) => sequence > head.sequence);
  const end = later.findIndex(
    ({ sequence, needs }, index) => sequence !== head.sequence + 1 + index || needs > batch,
  );
  return end < 0 ? later : later.slice(0, end);
}

/** How many saves the log of the store at `path` has that the volume lacks. This needs no key, and so proves nothing. */
export function countWaiting(volume: Volume, path = volume.path): number {
  const waiting = LogReader.with(intentLogPath(path), (log) => waitingIn(log, volume));
  return Array.isArray(waiting) ? waiting.length : 0;
}

/** Throws if a store that was at `oldPath` has left saves behind there, since its next head would make them useless. */
export function refuseMovedWithoutLog(volume: Volume, oldPath: string): void {
  if (oldPath === volume.path || existsSync(oldPath) || countWaiting(volume, oldPath) === 0) return;
  throw new UnableError(
    `${volume.path} was moved without ${intentLogPath(oldPath)}, which holds its newest saves; rename that to ${intentLogPath(volume.path)}, or remove it`,
  );
}

function setAside(path: string): string {
  const aside = `${path}.${Date.now()}`;
  renameSync(path, aside);
  return aside;
}

function commitOrExplain(token: WriterToken, entries: readonly Buffer[], id: number): void {
  const { volume } = token;
  try {
    commitEntries(token, entries, { replayed: id });
  } catch (error) {
    if (!isExpected(error)) throw error;
    const waiting = `${savesAre(entries.length)} waiting in ${intentLogPath(volume.path)}`;
    if (error instanceof NoSpaceError) throw new NoSpaceError(`${waiting}, and ${error.shortage}`);
    if (!(error instanceof DamageError))
      throw new UnableError(`${waiting}, and cannot be committed: ${messageOf(error)}`);
    throw new DamageError(
      `${waiting}, and cannot be committed: ${error.message}; ${repairAdvice(volume.path)}`,
    );
  }
}

/** The authentic saves that wait in the log of the store at `path`, for a volume that is to replace that store. It needs its key. */
export function waitingEntries(
  volume: Volume,
  path: string,
): { entries: Buffer[]; id: number; unreadable: number } | undefined {
  return LogReader.with(intentLogPath(path), (log) => {
    const waiting = waitingIn(log, volume);
    const key = log.header && logKeyOf(volume, log.header);
    if (waiting === 'foreign' || waiting.length === 0 || !log.header || !key) return undefined;
    const entries = log.entriesOf(waiting, key);
    return { entries, id: idOf(log.header), unreadable: waiting.length - entries.length };
  });
}

/** Commits the saves that wait in a log. Returns a notice if some are left out. */
function replay(log: LogReader, token: WriterToken): string | undefined {
  const { volume } = token;
  const path = intentLogPath(volume.path);
  const waiting = waitingIn(log, volume);
  if (waiting === 'foreign')
    return `${path} does not belong to this store as it is now, and was moved to ${setAside(path)}`;
  if (!log.header || waiting.length === 0) return undefined;
  volume.useKey(ownerKeyOf(volume));
  const key = logKeyOf(volume, log.header);
  if (!volume.encryption.isReadable) {
    throw new UnableError(
      `${savesAre(waiting.length)} waiting in ${path}, which needs the passphrase; mount the store to commit what is there`,
    );
  }
  if (!key) {
    return `${savesAre(waiting.length)} in ${path}, which only the owner's key can open. It was moved to ${setAside(path)}; to use it, save nothing here, run flexfs key import, and move it back`;
  }
  const entries = log.entriesOf(waiting, key);
  if (entries.length > 0) commitOrExplain(token, entries, idOf(log.header));
  const lost = waiting.length - entries.length;
  return lost > 0
    ? `${savesAre(lost)} left out, because the end of ${path} was not written whole, or was changed`
    : undefined;
}

/**
 * Makes versions of the saves in a store's intent log, and removes the log. The versions share one transaction, and the
 * log goes only when that is durable, so a crash at any point leaves the same work or none. The key is the one that signed the head, even if
 * another is to sign from now on. Returns notices for the user.
 */
export async function replayLog(token: WriterToken): Promise<string[]> {
  const { volume } = token;
  const path = intentLogPath(volume.path);
  const outcome = await volume.store.space.whileDeleting(() =>
    LogReader.with(path, (log) => ({ notice: replay(log, token) })),
  );
  if (!outcome) return [];
  await volume.sync();
  rmSync(path, { force: true });
  syncPath(dirname(path));
  return outcome.notice ? [outcome.notice] : [];
}
