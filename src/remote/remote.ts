/** What flexfs needs of a place that keeps a copy of a volume. Nothing that a remote says is trusted. */
import type { Challenge } from '../audit/challenge.js';
import type { SignedHead } from '../format/head.js';
import type { DataTable, Row, RowIds, Table } from '../store/rows.js';
import { UnableError, type Warn } from '../util/errors.js';
import type { Job } from '../util/job.js';
import type { Collected } from '../volume/retention/collect.js';

/** All that it takes to reach a remote. It can be handed to a daemon or a thread. */
export interface Access {
  readonly url: string;
  /** How long a remote may stay silent. */
  readonly timeoutMs: number;
  readonly token?: string;
  /** Certificates to trust, in PEM. */
  readonly authority?: string;
  /** For a bucket: the AWS_* variables. */
  readonly variables?: Readonly<Record<string, string | undefined>>;
}

export interface Traffic {
  requests: number;
  sentBytes: number;
  receivedBytes: number;
}

export interface RemoteState {
  readonly signed: SignedHead;
  /** The id of the key behind its tags, or 0. */
  readonly tagKey: number;
  /** The head's count of removals when garbage was last collected. */
  readonly collected: number;
}

export interface UploadRequest {
  /** The state to build on. If the remote has moved on from it, every step throws a ConflictError. */
  readonly base: RemoteState | undefined;
  /** Names the store that pushes. Another store gives other rows the same ids. */
  readonly writer: string;
  readonly tagKey: number;
}

/** Rows on their way to a head. Until that is published they count for nothing. */
export interface Upload {
  /** An earlier attempt of this writer has left rows, which `lacking` knows of. */
  readonly resumed: boolean;
  /** Those of the ids that the remote does not hold whole. */
  lacking(table: DataTable, ids: readonly number[]): Promise<number[]>;
  write(rows: readonly Row[]): Promise<void>;
  /** Makes the head the remote's, durably; or returns rows that it still needs. */
  publish(head: SignedHead): Promise<RowIds | undefined>;
}

export interface Remote {
  readonly url: string;
  readonly access: Access;
  readonly traffic: Traffic;
  /** Told why rows are missing, where the remote can tell. */
  readonly warn: Warn;
  /** Nothing if no volume is there. */
  state(): Promise<RemoteState | undefined>;
  /** The rows that it has of these, in any order. */
  read(table: Table, ids: readonly number[]): Promise<Row[]>;
  upload(request: UploadRequest): Promise<Upload>;
  /** Only a remote that can compute has this. */
  prove?(challenge: Challenge): Promise<Uint8Array>;
  collect(job: Job): Promise<Collected>;
  /** Cuts off what is under way. */
  close(): void;
}

/** Another writer has moved the head. */
export class ConflictError extends UnableError {}
