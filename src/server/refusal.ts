import { DamageError, NoSpaceError, UnableError, UsageError, messageOf } from '../errors.js';
import { TooLarge, TooSlow } from '../remote/network.js';
import { ConflictError } from '../remote/remote.js';
import { explain } from '../store/sqlite.js';

/** An answer other than success. `kind` is what a client goes by. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
    readonly kind = 'refused',
  ) {
    super(message);
  }
}

export function refusalFor(thrown: unknown): Refusal {
  const error = explain(thrown);
  const message = messageOf(error);
  if (error instanceof Refusal) return error;
  if (error instanceof TooLarge) return new Refusal(413, 'the request is too large');
  if (error instanceof TooSlow) return new Refusal(408, 'the request came too slowly');
  if (error instanceof UsageError) return new Refusal(400, message);
  if (error instanceof ConflictError) return new Refusal(409, message, 'conflict');
  if (error instanceof NoSpaceError) return new Refusal(507, "the server's disk is full", 'full');
  if (error instanceof DamageError) return new Refusal(500, message, 'damage');
  return new Refusal(error instanceof UnableError ? 422 : 500, message);
}
