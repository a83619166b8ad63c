/** The messages between a mount's request thread and its committer. */
import type { Binary } from '../../encoding/bytes.js';
import type { Secrets } from '../../encryption/keyring.js';
import type { StoreAccess } from '../../store/store.js';
import type { PackedEntries } from '../../store/tables/dedup-index.js';
import type { Handover } from '../volume.js';

export interface CommitterSettings {
  readonly store: StoreAccess;
  readonly session: Binary;
  readonly secrets: Secrets | undefined;
}

/** Where the committer is to go on from, after the request thread has had the store to itself. */
export interface Start extends Handover {
  readonly secretKey: string;
}

export interface BatchMessage {
  readonly number: number;
  /** Encoded entries, in memory that both threads share. */
  readonly entries: Uint8Array;
  readonly start?: Start;
  readonly dedup?: PackedEntries;
  /** Write the pending rows of the path index too. */
  readonly indexed: boolean;
}

/** The answer to a batch that is in the store. A committer that fails gives no answer, and ends. */
export interface Committed {
  /** Absent if the batch made no head. */
  readonly handover?: Handover;
  readonly wroteDedup: boolean;
  readonly walBytes: number;
  readonly warnings: readonly string[];
}
