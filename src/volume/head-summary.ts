import { toHex } from '../encoding/bytes.js';
import { sha256Hex } from '../encoding/sha256.js';
import type { Head } from '../format/head.js';
import type { HeadSummary } from '../trust/anchor.js';

/** `body` is the head as it is signed. The mark has no stamp: that takes the newest version too. */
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
  };
}
