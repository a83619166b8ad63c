/** An error that users are meant to read: one line with the cause and the next step. */
export abstract class FlexfsError extends Error {
  abstract readonly exitCode: 1 | 2 | 3;
}

/** The store, or a proof, does not match what the trusted root says. */
export class DamageError extends FlexfsError {
  readonly exitCode = 1;
}

/** A proof lacks the node with this hash. */
export class LostNodeError extends DamageError {
  constructor(
    message: string,
    readonly hash: string,
  ) {
    super(message);
  }
}

export class UsageError extends FlexfsError {
  readonly exitCode = 2;
}

/** A valid request that cannot be carried out, as when a store is busy, missing or has no anchor to trust. */
export class UnableError extends FlexfsError {
  readonly exitCode = 3;
}

export class NoSpaceError extends UnableError {
  /** `shortage` says what has run out, and `advice` the way out. */
  constructor(
    readonly shortage = 'the disk that holds the store is full',
    advice = 'free some space on it, or remove old versions with flexfs prune and then run flexfs gc',
  ) {
    super(`${shortage}; ${advice}`);
  }
}

/** A remote does not answer. A later attempt may succeed. */
export class UnreachableError extends UnableError {}

/**
 * Thrown instead of blocking when a row has yet to be fetched from a remote. Only code that has chosen to
 * retry sees it; see `OnDemandReads`.
 */
export class Unfetched extends Error {}

/**
 * True if a read failed because the data is damaged, unreachable or not fetched yet. Optional work, such as
 * prefetching, ignores these errors.
 */
export function isUnreadable(error: unknown): boolean {
  return error instanceof DamageError || error instanceof UnreachableError || error instanceof Unfetched;
}

/** Adds `advice` to a `DamageError` that gives no next step, and passes any other error through. */
export function withNextStep(error: unknown, advice: string): unknown {
  if (error instanceof DamageError && !/; [^;]*\b(flexfs|copy|sqlite3) /.test(error.message))
    error.message += `; ${advice}`;
  return error;
}

/** Returns the result of `attempt`, or undefined if it throws a `DamageError`. */
export function unlessDamaged<Result>(attempt: () => Result): Result | undefined {
  return unless((error) => error instanceof DamageError, attempt);
}

/** Returns the result of `attempt`, or undefined if it throws anything. */
export function unlessFailed<Result>(attempt: () => Result): Result | undefined {
  return unless(() => true, attempt);
}

/** Returns the result of `attempt`, or undefined if it throws an error that `isHarmless` accepts. */
export function unless<Result>(
  isHarmless: (error: unknown) => boolean,
  attempt: () => Result,
): Result | undefined {
  try {
    return attempt();
  } catch (error) {
    if (isHarmless(error)) return undefined;
    throw error;
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** False for an exception that points to a fault in flexfs itself, such as a TypeError. */
export function isExpected(error: unknown): boolean {
  if (error instanceof FlexfsError || error instanceof Unfetched) return true;
  // Errors of the system and of SQLite have codes. Node's own codes, which mean a wrong call, start with
  // ERR_.
  return /^(E[A-Z0-9]+|SQLITE_\w+)$/.test(codeOf(error));
}

/** An error as a log should show it: the message, and for an unexpected one the stack too. */
export function describeError(error: unknown): string {
  const stack = error instanceof Error && !isExpected(error) ? error.stack : undefined;
  return stack ?? messageOf(error);
}

/** Receives one line for the user or for a log. A warning reports a fault that loses no data. */
export type Warn = (message: string) => void;

/** The `code` of a system or SQLite error, or the empty string. */
export function codeOf(error: unknown): string {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : '';
}

/** An error as plain data, so that the daemon can send it to a command. */
export interface FlatError {
  readonly message: string;
  readonly exitCode: 1 | 2 | 3;
}

export function flatten(error: unknown): FlatError {
  // Node's own messages read "EACCES: permission denied, open '/x'".
  const message = messageOf(error).replace(/^E[A-Z]+: (.*?), (\w+) '(.*)'$/s, 'cannot $2 $3: $1');
  return { message, exitCode: error instanceof FlexfsError ? error.exitCode : 3 };
}

export function errorFrom({ message, exitCode }: FlatError): FlexfsError {
  return new { 1: DamageError, 2: UsageError, 3: UnableError }[exitCode](message);
}
