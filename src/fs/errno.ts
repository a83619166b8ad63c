import { constants } from 'node:os';
import { NoSpaceError } from '../util/errors.js';

export const { errno } = constants;

/** An ordinary failure of a system call, such as ENOENT. Unlike a fault, it is not logged. */
export class Refusal extends Error {
  readonly errno: number;

  constructor(readonly code: keyof typeof errno) {
    super(code);
    this.errno = errno[code];
  }
}

export function isRefusal(error: unknown): boolean {
  return error instanceof Refusal;
}

export function errnoOf(error: unknown): number {
  if (error instanceof Refusal) return error.errno;
  return error instanceof NoSpaceError ? errno.ENOSPC : errno.EIO;
}
