/**
 * The interface to a remote: a server, a bucket or a store on another disk that keeps a copy of a volume. Nothing that a remote says is
 * trusted.
 */
import type { Challenge } from '../audit/challenge.js';
import type { SignedHead } from '../format/head.js';
import type { DataTable, IdLimits, Row, RowIds, Table } from '../store/rows.js';
import type { Collected } from '../upkeep/retention/collect.js';
import { UnableError, type Warn } from '../util/errors.js';
import type { Job } from '../util/job.js';

export type Variables = Readonly<Record<string, string | undefined>>;

/** The address and credentials of a remote. This is plain data, so it can be sent to a daemon or a thread. */
export interface Access {
  readonly url: string;
  /** How long a remote may stay silent. */
  readonly timeoutMs: number;
  readonly token?: string;
  /** Certificates to trust, in PEM. */
  readonly authority?: string;
  /** The files that `token` and `authority` came from. A mount reads them again when they are refused. */
  readonly tokenFile?: string;
  readonly authorityFile?: string;
  /** Limits in bytes a second. */
  readonly limits?: { readonly upload?: number; readonly download?: number };
  /** The environment's proxy variables, and for a bucket its AWS_* variables. */
  readonly variables?: Variables;
}

export interface ConnectOptions {
  readonly warn?: Warn;
  /** For how many time-out periods a request is retried. A mount has programs waiting, and so takes 1. */
  readonly periods?: number;
}

export interface Traffic {
  requests: number;
  sentBytes: number;
  receivedBytes: number;
}

export interface RemoteState {
  readonly signed: SignedHead;
  /** The id of the key that the remote's block tags were made with, or 0 if it has none. */
  readonly tagKey: number;
  /** The head's count of removals when garbage was last collected. */
  readonly collected: number;
}

export interface UploadRequest {
  /** The state to build on. If the remote has moved on from it, every step throws a ConflictError. */
  readonly base: RemoteState | undefined;
  /** Identifies the store that is pushing, since another store may use the same ids for different rows. */
  readonly writer: string;
  readonly tagKey: number;
  /** Drop the rows that an interrupted upload has left, since they may not be needed any more. */
  readonly afresh: boolean;
  /** True if the head removes versions, so that a remote that is nearly full should take its records. */
  readonly removes: boolean;
  /**
   * Set if the store has renumbered rows that the remote has. The rows from these ids on then take the place of the remote's,
   * all at once when the head is published.
   */
  readonly replacesFrom?: IdLimits;
}

/** One push in progress. Its rows are no part of the remote's volume until the head is published. */
export interface Upload {
  /** True if an interrupted upload by this writer has left rows, which `lacking` counts as present. */
  readonly resumed: boolean;
  /** Returns the ids of the rows that the remote lacks, or holds only in thinned form. */
  lacking(table: DataTable, ids: readonly number[]): Promise<number[]>;
  write(rows: readonly Row[]): Promise<void>;
  /**
   * Durably makes `head` the remote's head and resolves to undefined, or resolves to the rows still missing.
   */
  publish(head: SignedHead): Promise<RowIds | undefined>;
}

export interface Remote {
  readonly url: string;
  readonly access: Access;
  readonly traffic: Traffic;
  /** Receives the reason why rows are missing, where the remote can tell. */
  readonly warn: Warn;
  /** True if the remote's last answer said that it refuses to remove or alter a version. */
  readonly isAppendOnly?: boolean;
  /** The longest pause between two looks at the head, for a mount that follows the remote. */
  readonly idlePollMs: number;
  /** Resolves to undefined if the remote has no volume. */
  state(): Promise<RemoteState | undefined>;
  /** As `state`, but first waits a while for that to differ from `known`. A server has this method, so that mounts need not poll. */
  waitForChange?(known: RemoteState | undefined): Promise<RemoteState | undefined>;
  /**
   * Asks that other writers hold back for `TURN_MS`, or until this one has published. Without that, a machine that saves all the
   * time would win every race against one that has much to send. A disk needs no turns, since its lock does the same.
   */
  askForTurn?(writer: string): Promise<void>;
  /** Returns the requested rows that the remote has, in any order. It may add other rows, of up to `spareBytes`, where that saves requests. */
  read(table: Table, ids: readonly number[], spareBytes?: number): Promise<Row[]>;
  upload(request: UploadRequest): Promise<Upload>;
  /** Answers an audit's challenge. A server has this method; a bucket, which cannot compute, does not. */
  prove?(challenge: Challenge): Promise<Uint8Array>;
  /** Frees the space of garbage. With `erases`, or after a purge, none of its content stays in the remote's files. */
  collect(job: Job, options: { erases: boolean }): Promise<Collected>;
  /** Fails the requests in flight if the remote has given no sign of life for this long. Only a disk does so, since a network has a short time-out of its own. */
  abandonIfSilent?(milliseconds: number): void;
  /** Aborts the requests in flight. */
  close(): void;
}

export const TURN_MS = 10_000;

/** The remote has no room for a push. */
export class RemoteFullError extends UnableError {
  constructor(
    readonly shortage: string,
    advice = 'free some space there, or remove old versions here with flexfs prune, and push again',
  ) {
    super(`${shortage}; ${advice}`);
  }
}

/** Another writer has moved the head, or is pushing. */
export class ConflictError extends UnableError {}

/** The store and the remote each have changes that the other lacks. */
export class DivergedError extends ConflictError {}

/** A garbage collection has changed the remote during a push. The head is the same, so the push can start again. */
export class CollectedError extends ConflictError {}
