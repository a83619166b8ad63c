import { TooLarge, TooSlow } from '../remote/network/body.js';
import { ConflictError } from '../remote/remote.js';
import { explain } from '../store/sqlite/connection.js';
import { StoreBusyError } from '../store/sqlite/lock.js';
import { DamageError, NoSpaceError, UnableError, UsageError, messageOf } from '../util/errors.js';

/** An error response. The client chooses which error to throw by `kind`. */
export class HttpRefusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly kind = 'refused',
  ) {
    super(message);
  }
}

export function refusalFor(thrown: unknown): HttpRefusal {
  const error = explain(thrown);
  const message = messageOf(error);
  if (error instanceof HttpRefusal) return error;
  if (error instanceof TooLarge) return new HttpRefusal(413, 'the request is too large');
  if (error instanceof TooSlow) return new HttpRefusal(408, 'the request came too slowly');
  if (error instanceof StoreBusyError) return new HttpRefusal(503, message);
  if (error instanceof UsageError) return new HttpRefusal(400, message);
  if (error instanceof ConflictError) return new HttpRefusal(409, message, 'conflict');
  if (error instanceof NoSpaceError) return new HttpRefusal(507, error.shortage, 'full');
  if (error instanceof DamageError) return new HttpRefusal(500, message, 'damage');
  return new HttpRefusal(error instanceof UnableError ? 422 : 500, message);
}
