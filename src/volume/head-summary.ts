import { toHex } from '../encoding/bytes.js';
import { sha256Hex } from '../encoding/sha256.js';
import type { Head } from '../format/head.js';
import { writerIn } from '../format/writers.js';
import type { HeadSummary } from '../trust/anchor.js';

/**
 * Summarizes a head, whose signed encoding is `body`. `versionStamp` is left 0, because computing it needs
 * the newest version as well as the head.
 */
export function summarizeHead(head: Head, body: Uint8Array): HeadSummary {
  return {
    volumeId: toHex(head.volumeId),
    publicKey: toHex(head.publicKey),
    sequence: head.sequence,
    removals: head.removals,
    headHash: sha256Hex(body),
    root: toHex(head.layer2.hash),
    version: head.nextVersion - 1,
    versionStamp: 0,
    nextVersion: head.nextVersion,
    session: toHex(head.session),
    ...(head.writers && { writer: head.writers[0].id }),
    ...(head.renumberings && { renumberings: head.renumberings }),
  };
}

/** For `Candidate.lastOf`. */
export function lastOfWriters(head: Head): (writer: number) => number | undefined {
  return (writer) => writerIn(head, writer)?.sequence;
}
