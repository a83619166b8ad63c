/** The head that a remote gets. */
import type { List } from '../flexlist/node.js';
import { CLEAR } from '../format/cipher.js';
import { decodeHead, encodeHead, type Head, type SignedHead } from '../format/head.js';
import type { HeadSummary } from '../trust/anchor.js';
import { OwnerKey } from '../trust/owner-key.js';
import { UnableError } from '../util/errors.js';
import { summarizeHead } from '../volume/head-summary.js';
import type { Volume } from '../volume/volume.js';

export interface Outgoing {
  /** As it was decoded, with its branch names still encrypted. */
  readonly head: Head;
  readonly signed: SignedHead;
  readonly summary: HeadSummary;
  /** The inode table of one of its versions, if a merge may need it. */
  readonly treeOf?: (version: number) => List;
}

/** A volume's present head. If that has files which stay on this machine, it is signed again without them. */
export function outgoingOf(volume: Volume, secretKey: string | undefined): Outgoing {
  const { summary, signedHead, versions, path } = volume;
  const own = decodeHead(signedHead);
  const treeOf =
    volume.inodes.writer > 0 || own.writers ? (version: number) => versions.rootOf(version) : undefined;
  if (!own.local) return { head: own, signed: signedHead, summary, treeOf };
  if (!secretKey)
    throw new UnableError(
      `${path} has files that stay on this machine, and leaving them out of a push needs the owner's key`,
    );
  const head = { ...own, local: undefined };
  const encoded = encodeHead(head, CLEAR);
  const [body, addresses] = [Buffer.from(encoded.body), Buffer.from(encoded.addresses)];
  const signed = { body, addresses, signature: OwnerKey.import(secretKey).sign(body) };
  return { head, signed, summary: { ...summary, headHash: summarizeHead(head, body).headHash }, treeOf };
}
