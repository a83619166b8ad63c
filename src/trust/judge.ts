/** Decides whether a store's head is one that the owner's anchors vouch for. */
import { existsSync, statSync } from 'node:fs';
import { DamageError, UnableError } from '../util/errors.js';
import { allAnchors, type Anchor, type HeadSummary } from './anchor.js';
import { importedKeys, keysAcceptedBy } from './keys.js';

export class UntrustedError extends DamageError {
  constructor(
    path: string,
    readonly reason: string,
    advice = 'put the right store back, or accept this one with flexfs trust',
  ) {
    super(`${path} ${reason}; ${advice}`);
  }
}

/** A head whose signature has been checked against the key that it names. */
export interface Candidate {
  readonly path: string;
  readonly summary: HeadSummary;
  /** Returns a version's stamp, `absent` if there is no such version, or undefined if it cannot be read. */
  stampOf(version: number): number | 'absent' | undefined;
  /** True if the store's lineage shows that this head does not descend from `earlier`. */
  hasBypassed?(earlier: HeadSummary): boolean;
  /** The sequence of the last head of a writer whose changes this head has. */
  lastOf?(writer: number): number | undefined;
}

export interface Verdict {
  /** The anchor that vouches for the head, if any does. */
  readonly anchor?: Anchor;
  readonly notice?: string;
}

export function nextVersionOf({ nextVersion, version }: HeadSummary): number {
  return nextVersion ?? version + 1;
}

/** Whether a signed prune accounts for the absence of the newest version that the anchor saw. */
function wasPruned(anchor: Anchor, candidate: Candidate): boolean {
  // A URL's anchor of format 1 may name a version that was pruned before the anchor was written.
  if (anchor.nextVersion === undefined && anchor.path.includes('://')) return candidate.summary.removals > 0;
  return candidate.summary.removals > anchor.removals && !candidate.hasBypassed?.(anchor);
}

/** Whether the owner has signed that the head holds what the anchor saw, under other numbers. */
function wasRenumbered(anchor: Anchor, candidate: Candidate): boolean {
  const { renumberings = 0, sequence, removals } = candidate.summary;
  return (
    renumberings > (anchor.renumberings ?? 0) &&
    sequence > anchor.sequence &&
    removals >= anchor.removals &&
    (candidate.lastOf?.(anchor.writer ?? 0) ?? 0) >= anchor.sequence
  );
}

/**
 * Returns the reason why the candidate cannot be the anchor's head or descend from it, or undefined if it
 * can. The caller checks the volume id and the signing key.
 */
export function objectionToHistory(anchor: Anchor, candidate: Candidate): string | undefined {
  const { summary } = candidate;
  if (wasRenumbered(anchor, candidate)) return undefined;
  if (summary.sequence < anchor.sequence || nextVersionOf(summary) < nextVersionOf(anchor)) {
    return (
      `is an older copy: it ends at version ${summary.version} (head ${summary.sequence}), ` +
      `and version ${anchor.version} (head ${anchor.sequence}) was seen before`
    );
  }
  const forked = (how: string) => `is a copy that went another way: it ${how}`;
  const differs = forked(`differs at version ${anchor.version}`);
  if (summary.sequence === anchor.sequence) return summary.headHash === anchor.headHash ? undefined : differs;
  if (summary.removals < anchor.removals) return forked('lacks a prune that was seen before');
  const stamp = anchor.versionStamp === 0 ? undefined : candidate.stampOf(anchor.version);
  if (stamp !== 'absent') return (stamp ?? anchor.versionStamp) === anchor.versionStamp ? undefined : differs;
  return wasPruned(anchor, candidate)
    ? undefined
    : forked(`lacks version ${anchor.version}, which was seen before`);
}

/**
 * Throws `UntrustedError` unless the candidate has the anchor's volume, an accepted key and a valid history.
 */
function requireTrusted(anchor: Anchor, candidate: Candidate): void {
  const { path, summary } = candidate;
  if (summary.volumeId !== anchor.volumeId)
    throw new UntrustedError(path, 'holds another volume than the one last seen there');
  const reason = objectionToHistory(anchor, candidate);
  const isOwners = (each: Anchor) => keysAcceptedBy(each).includes(summary.publicKey);
  if (!isOwners(anchor) && !importedKeys(summary.volumeId).some(isOwners)) {
    throw new UntrustedError(
      path,
      `is signed by another key than the owner's${reason ? `, and ${reason}` : ''}`,
      'if you changed it on another machine, flexfs trust accepts that key for good; if not, put the right store back',
    );
  }
  if (reason) throw new UntrustedError(path, reason);
}

/** The anchors at any location that accept this volume and key, newest first. */
export function relatives(
  summary: Pick<HeadSummary, 'volumeId' | 'publicKey'>,
): { anchor: Anchor; current: boolean }[] {
  return allAnchors()
    .filter(
      ({ anchor }) =>
        anchor.volumeId === summary.volumeId && keysAcceptedBy(anchor).includes(summary.publicKey),
    )
    .sort((a, b) => b.anchor.sequence - a.anchor.sequence);
}

/** Finds the anchor of a store that has come back to `path`, where a new volume was made while it was absent (see `awaitReturn`). */
function awaitedAt(path: string, { volumeId }: HeadSummary): Anchor | undefined {
  const [last] = allAnchors()
    .map(({ anchor }) => anchor)
    .filter((anchor) => anchor.path === path && anchor.volumeId === volumeId && !anchor.importedAt)
    .sort((a, b) => b.sequence - a.sequence);
  return last?.isAwaited ? last : undefined;
}

function asCopyOf(original: Anchor, candidate: Candidate): Verdict {
  const lag = objectionToHistory(original, candidate)
    ? `, which has gone on to version ${original.version}`
    : '';
  const where = `${original.path}${original.importedAt ? ' on the machine that the key came from' : ''}`;
  const isNews = lag !== '' || !original.importedAt;
  return { anchor: original, notice: isNews ? `${candidate.path} is a copy of ${where}${lag}` : undefined };
}

/**
 * Finds the anchor that vouches for a head, and throws if an anchor contradicts the head.
 *
 * `anchors` are those of the store's location, and must have been read before the head. If there are none,
 * the store is matched by its volume id to the anchors of other locations. A copy may then lag behind an
 * original that is still in place, but a moved store may not lag behind its old anchor.
 */
export function judge(candidate: Candidate, anchors: readonly Anchor[]): Verdict {
  const { path, summary } = candidate;
  const own = anchors.map(
    (each) => (each.volumeId !== summary.volumeId && awaitedAt(each.path, summary)) || each,
  );
  for (const anchor of own) requireTrusted(anchor, candidate);
  if (own[0]?.isAwaited)
    return {
      anchor: own[0],
      notice: `${path} is back, in place of the new volume that was made while it was absent`,
    };
  if (own.length > 0) return { anchor: own[0] };

  const known = relatives(summary);
  const original = known.find(({ anchor, current }) => current && existsSync(anchor.path))?.anchor;
  // The store was created so recently that its first anchor was written after `anchors` were read.
  if (original?.path === path) return { anchor: original };
  if (original) return asCopyOf(original, candidate);
  const anchor = known.find((each) => !each.anchor.importedAt)?.anchor;
  if (!anchor) return known.length > 0 ? asCopyOf(known[0].anchor, candidate) : {};
  const wal = `${anchor.path}-wal`;
  if (
    summary.sequence < anchor.sequence &&
    anchor.path !== path &&
    statSync(wal, { throwIfNoEntry: false })?.size
  ) {
    throw new UnableError(
      `${path} was moved without ${wal}, which holds its newest saves; rename that to ${path}-wal, or remove it`,
    );
  }
  requireTrusted(anchor, candidate);
  return { anchor, notice: anchor.path === path ? undefined : `${path} was moved from ${anchor.path}` };
}
