/** A call of one of the server's routes. It goes over HTTP, or to the process that serves a store on a disk. */
import { DamageError, UnableError } from '../../util/errors.js';
import { ConflictError, RemoteFullError } from '../remote.js';

export interface Call {
  readonly route: string;
  readonly body?: readonly Uint8Array[];
  /** The most bytes that the answer may have. */
  readonly limit: number;
  /** How long the server may keep answering 202 (still working). The default is one time-out period. */
  readonly patienceMs?: number;
}

/** The JSON body of an error response. */
export interface Said {
  readonly error?: string;
  readonly message: string;
}

export class NoVolumeError extends UnableError {}

const KINDS = {
  damage: DamageError,
  conflict: ConflictError,
  'no volume': NoVolumeError,
};

export function errorFor(url: string, { error, message }: Said): Error {
  if (error === 'full') return new RemoteFullError(`${url} says: ${message.slice(0, 500)}`);
  const Kind = Object.entries(KINDS).find(([name]) => name === error)?.[1] ?? UnableError;
  return new Kind(`${url} says: ${message.slice(0, 500)}`);
}
