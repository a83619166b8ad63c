/**
 * Fetches a remote's head and checks it against the anchor. A URL has an anchor just as a store's path does.
 */
import { randomUUID } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { hasDiscardedMuch, type Head } from '../format/head.js';
import { readAnchor, writeAnchor, type Anchor, type HeadSummary } from '../trust/anchor.js';
import { judge, type Verdict } from '../trust/judge.js';
import { knownSecret } from '../trust/keys.js';
import { DamageError, UnableError, UnreachableError, isExpected, unless } from '../util/errors.js';
import { lastOfWriters, summarizeHead } from '../volume/head-summary.js';
import { checkedHead } from '../volume/opening/heads.js';
import type { Remote, RemoteState } from './remote.js';
import { diskPathOf } from './urls.js';

export interface RemoteHead extends RemoteState {
  readonly head: Head;
  readonly summary: HeadSummary;
  /**
   * The URL's anchor, if it has one. It was read before the head was fetched, so it cannot be the newer of
   * the two.
   */
  readonly anchors: readonly Anchor[];
}

/**
 * Fetches the remote's head, or resolves to undefined if there is no volume. Only the head's signature is
 * checked, against the key that the head itself names; `judgeHead` compares it with the anchor.
 */
export async function findHead(
  remote: Remote,
  anchor = readAnchor(remote.url),
): Promise<RemoteHead | undefined> {
  const state = await remote.state();
  if (!state) return undefined;
  const head = checkedHead(state.signed, remote.url);
  return { ...state, head, summary: summarizeHead(head, state.signed.body), anchors: anchor ? [anchor] : [] };
}

export function noVolumeAt(url: string): Error {
  if (!readAnchor(url)) return new UnableError(`there is no volume at ${url}; flexfs push creates one`);
  const path = diskPathOf(url);
  if (path && unless(isExpected, () => readdirSync(dirname(path)))?.length === 0)
    return new UnreachableError(
      `cannot reach ${path}: its folder is empty; plug its disk in, or if the replica is gone for good, run flexfs push --repair`,
    );
  return new DamageError(`${url} has lost the volume that was there; flexfs push --repair sends it again`);
}

export async function fetchHead(remote: Remote): Promise<RemoteHead> {
  const found = await findHead(remote);
  if (!found) throw noVolumeAt(remote.url);
  return found;
}

/**
 * Throws unless the head may follow the URL's anchor. Only the head is examined, so a fork that has got ahead
 * of the anchor passes.
 */
export function judgeHead(url: string, { head, summary, anchors }: RemoteHead): Verdict {
  return judge({ path: url, summary, stampOf: () => undefined, lastOf: lastOfWriters(head) }, anchors);
}

/** Moves the URL's anchor to a head that the remote has been seen to hold. Only `force` moves it back. */
export async function anchorRemote(
  url: string,
  summary: HeadSummary,
  { secretKey = '', force = false } = {},
): Promise<void> {
  const old = force ? undefined : readAnchor(url);
  secretKey ||= (old?.publicKey === summary.publicKey && old.secretKey) || knownSecret(summary) || '';
  const isSame = old?.volumeId === summary.volumeId && old.secretKey === secretKey;
  if (isSame && old.sequence >= summary.sequence) return;
  // A head summary without a version stamp keeps the old anchor's stamp, unless a prune may have removed that
  // version.
  const stamped =
    summary.versionStamp === 0 &&
    isSame &&
    old.nextVersion !== undefined &&
    old.removals === summary.removals &&
    old.renumberings === summary.renumberings
      ? old
      : summary;
  const { version, versionStamp } = stamped;
  await writeAnchor({ ...summary, version, versionStamp, path: url, secretKey }, `${randomUUID()}.new`);
}

/**
 * True if the remote now has a later head of the same owner that has dropped data of `head`. Rows that were found missing
 * may then have been collected, which is no damage. The remote cannot forge such a head.
 */
export async function hasDroppedSince(remote: Remote, head: Head): Promise<boolean> {
  const now = (await findHead(remote))?.head;
  if (now?.volumeId !== head.volumeId || now.publicKey !== head.publicKey || now.sequence <= head.sequence)
    return false;
  return now.removals > head.removals || hasDiscardedMuch(now, head);
}
