/** The names that a merge gives to the second copy of something that both sides have changed. */
import type { Binary } from '../encoding/bytes.js';
import { NAME_MAX } from '../format/names.js';

/** What a program may go by, such as `.odt` or `.tar.gz`. It stays at the end. */
const EXTENSION = /(?<=.)(\.tar)?\.[A-Za-z0-9]{1,16}$/s;
const LONGEST_SIDE = 40;

/** The part that `conflictName` adds. Stores may also hold copies with a bare `.conflict` or `.conflict-2` at the end. */
const MARK =
  /(?<=.)\.conflict(-[\w-]*\d{4}-\d\d-\d\d(-\d+)?(?=\.|$|-(wal|shm|journal)$)|(-\d+)?(?=(-wal|-shm|-journal)?$))/s;

/** A name of a machine or a branch, in the characters that are safe in the name of a file or a Git ref. */
export function plainName(side: Binary): Binary {
  return side.replace(/[^\w-]+/g, '-').slice(0, LONGEST_SIDE);
}

/** `letter.conflict-SIDE-2027-01-31.odt` for the number 1, and then with `-2` after the date, and so on. */
export function conflictName(name: Binary, side: Binary, number: number, now = new Date()): Binary {
  const date = new Date(now.getTime() - 60_000 * now.getTimezoneOffset()).toISOString().slice(0, 10);
  const extension = EXTENSION.exec(name)?.[0] ?? '';
  const end = `.conflict-${plainName(side)}-${date}${number > 1 ? `-${number}` : ''}${extension}`;
  // A database's journal adds to the name.
  const room = NAME_MAX - '-journal'.length - end.length;
  return name.slice(0, Math.min(room, name.length - extension.length)) + end;
}

/** The name that a conflict copy was made from, or undefined for any other name. */
export function originalOf(name: Binary): Binary | undefined {
  const original = name.replace(MARK, '');
  return original === name ? undefined : original;
}
