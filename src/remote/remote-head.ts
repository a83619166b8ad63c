/** A remote's head, and the anchor that is kept for its URL as for any store's path. */
import { randomUUID } from 'node:crypto';
import type { Head } from '../format/head.js';
import { readAnchor, writeAnchor, type Anchor, type HeadSummary } from '../trust/anchor.js';
import { judge, type Verdict } from '../trust/judge.js';
import { knownSecret } from '../trust/keys.js';
import { DamageError, UnableError } from '../util/errors.js';
import { summarizeHead } from '../volume/head-summary.js';
import { checkedHead } from '../volume/opening/open.js';
import type { Remote, RemoteState } from './remote.js';

export interface RemoteHead extends RemoteState {
  readonly head: Head;
  readonly summary: HeadSummary;
  /** What was last seen at the URL, read before the head was. */
  readonly anchors: readonly Anchor[];
}

/** The head is signed by the key that it names, and nothing more is known of it. */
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
  return readAnchor(url)
    ? new DamageError(`${url} has lost the volume that was there; flexfs push --repair sends it again`)
    : new UnableError(`there is no volume at ${url}; flexfs push creates one`);
}

export async function fetchHead(remote: Remote): Promise<RemoteHead> {
  const found = await findHead(remote);
  if (!found) throw noVolumeAt(remote.url);
  return found;
}

/** Throws unless the head may follow what was last seen at the URL. A fork that has got ahead passes this. */
export function judgeHead(url: string, { summary, anchors }: RemoteHead): Verdict {
  return judge({ path: url, summary, stampOf: () => undefined }, anchors);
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
  // A mark without a stamp keeps the old one, unless a prune may have removed that version.
  const stamped =
    summary.versionStamp === 0 && isSame && old.nextVersion !== undefined && old.removals === summary.removals
      ? old
      : summary;
  const { version, versionStamp } = stamped;
  await writeAnchor({ ...summary, version, versionStamp, path: url, secretKey }, `${randomUUID()}.new`);
}
