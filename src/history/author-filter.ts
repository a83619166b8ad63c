/** Chooses versions by who made them. */
import { decodeName, encodeName } from '../encoding/text.js';
import type { Origin, User, Version } from '../format/version.js';
import { UsageError } from '../util/errors.js';
import { THIS_MACHINE, uidOf } from '../volume/origin.js';
import { baseName } from '../volume/tree.js';

export interface AuthorQuery {
  readonly program?: string;
  /** A name or a uid. */
  readonly user?: string;
  readonly machine?: string;
}

export type VersionFilter = (version: Version) => boolean;

/** The kernel keeps this many bytes of the name of a program's file. */
const PROGRAM_BYTES = 15;

function byProgram(given: string): VersionFilter {
  const name = encodeName(given);
  // /proc doubles each backslash.
  const names = [name, baseName(name) || name].map((each) =>
    each.slice(0, PROGRAM_BYTES).replaceAll('\\', '\\\\'),
  );
  return ({ program }) => names.includes(program);
}

function byUser(given: string): VersionFilter {
  if (/^\d+$/.test(given)) return ({ user }) => user?.uid === Number(given);
  const [name, uid] = [encodeName(given), uidOf(given)];
  // A user's first versions have only the uid, if the name had yet to come from a directory service.
  return ({ user, machine }) =>
    user !== undefined && (user.name ? user.name === name : user.uid === uid && machine === THIS_MACHINE);
}

function byMachine(given: string): VersionFilter {
  const name = encodeName(given);
  return ({ machine }) => machine === name;
}

const FILTERS = { program: byProgram, user: byUser, machine: byMachine };
const FIELDS = ['program', 'user', 'machine'] as const;

export function namesAuthor(query: AuthorQuery): boolean {
  return FIELDS.some((field) => query[field] !== undefined);
}

/** A test for the versions that match every field that is given. It may wait for a user's uid, so it is not for a daemon. */
export function authorFilter(query: AuthorQuery): VersionFilter {
  const filters = FIELDS.flatMap((field) => {
    const given = query[field];
    if (given === '') throw new UsageError(`the name of the ${field} is empty`);
    return given === undefined ? [] : FILTERS[field](given);
  });
  return (version) => filters.every((passes) => passes(version));
}

/** A user's name, or else the uid. `authorFilter` takes either. */
export function nameOfUser({ uid, name }: User): string {
  return decodeName(name) || String(uid);
}

/** A version's user and machine, as JSON and the library give them. */
export function describeOrigin({ user, machine }: Origin) {
  return {
    user: user ? nameOfUser(user) : null,
    uid: user?.uid ?? null,
    machine: machine ? decodeName(machine) : null,
  };
}
