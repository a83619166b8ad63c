/** Decides whether a store's head is one that the owner's anchors vouch for. */
import { existsSync, statSync } from 'node:fs';
import { DamageError, UnableError } from '../errors.js';
import { allAnchors, type Anchor, type HeadMark } from './anchor.js';

export class UntrustedError extends DamageError {
  constructor(
    path: string,
    readonly reason: string,
  ) {
    super(`${path} ${reason}; put the right store back, or accept this one with flexfs trust`);
  }
}

/** A head whose signature has been checked against the key that it names. */
export interface Candidate {
  readonly path: string;
  readonly mark: HeadMark;
  /** The stamp of one of its versions, unless that has been pruned. */
  stampOf(version: number): number | undefined;
}

export interface Verdict {
  /** The anchor that vouches for the head, if any does. */
  readonly anchor?: Anchor;
  readonly notice?: string;
}

function objection(anchor: Anchor, candidate: Candidate): string | undefined {
  const { mark } = candidate;
  if (mark.volumeId !== anchor.volumeId) return 'holds another volume than the one last seen there';
  if (mark.publicKey !== anchor.publicKey) return "is signed by another key than the owner's";
  if (mark.sequence < anchor.sequence) {
    return (
      `is an older copy: it ends at version ${mark.version} (head ${mark.sequence}), ` +
      `and version ${anchor.version} (head ${anchor.sequence}) was seen before`
    );
  }
  const forked =
    mark.sequence === anchor.sequence
      ? mark.headHash !== anchor.headHash
      : anchor.versionStamp !== 0 &&
        (candidate.stampOf(anchor.version) ?? anchor.versionStamp) !== anchor.versionStamp;
  return forked ? `is a copy that went another way: it differs at version ${anchor.version}` : undefined;
}

function insist(anchor: Anchor, candidate: Candidate): void {
  const reason = objection(anchor, candidate);
  if (reason) throw new UntrustedError(candidate.path, reason);
}

/** The anchors of this volume and key at any location, newest first. */
export function relatives(
  mark: Pick<HeadMark, 'volumeId' | 'publicKey'>,
): { anchor: Anchor; current: boolean }[] {
  return allAnchors()
    .filter(({ anchor }) => anchor.volumeId === mark.volumeId && anchor.publicKey === mark.publicKey)
    .sort((a, b) => b.anchor.sequence - a.anchor.sequence);
}

/** The owner's key, if any anchor on this machine has it. */
export function knownSecret(mark: Pick<HeadMark, 'volumeId' | 'publicKey'>): string | undefined {
  return relatives(mark).find(({ anchor }) => anchor.secretKey)?.anchor.secretKey;
}

/**
 * `anchors` are those of the store's location, read before the head was. Without any, a store is known by its
 * volume id: a copy may lag behind an original that is still in place, but a moved store may not.
 */
export function judge(candidate: Candidate, anchors: readonly Anchor[]): Verdict {
  for (const anchor of anchors) insist(anchor, candidate);
  if (anchors.length > 0) return { anchor: anchors[0] };
  const known = relatives(candidate.mark);
  if (known.length === 0) return {};
  const original = known.find(({ anchor, current }) => current && existsSync(anchor.path))?.anchor;
  // The store is so new that its first anchor came after `anchors` were read.
  if (original?.path === candidate.path) return { anchor: original };
  if (original) {
    const lag = objection(original, candidate) ? `, which has gone on to version ${original.version}` : '';
    return { anchor: original, notice: `${candidate.path} is a copy of ${original.path}${lag}` };
  }
  const { anchor } = known[0];
  const wal = `${anchor.path}-wal`;
  if (
    candidate.mark.sequence < anchor.sequence &&
    anchor.path !== candidate.path &&
    statSync(wal, { throwIfNoEntry: false })?.size
  ) {
    throw new UnableError(
      `${candidate.path} was moved without ${wal}, which holds its newest saves; rename that to ${candidate.path}-wal, or remove it`,
    );
  }
  insist(anchor, candidate);
  return {
    anchor,
    notice: anchor.path === candidate.path ? undefined : `${candidate.path} was moved from ${anchor.path}`,
  };
}
