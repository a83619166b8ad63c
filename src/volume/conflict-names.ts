/** The names that a merge gives to the second copy of something that both sides have changed. */
import type { Binary } from '../encoding/bytes.js';
import { NAME_MAX } from '../format/names.js';

/** Leaves room for the ending of a database's journal. */
const LONGEST_STEM = NAME_MAX - '.conflict-9999-journal'.length;

/** `name.conflict` for the number 1, and then `name.conflict-2` and so on. */
export function conflictName(name: Binary, number: number): Binary {
  return `${name.slice(0, LONGEST_STEM)}.conflict${number > 1 ? `-${number}` : ''}`;
}

/** The name that a conflict copy was made from, or undefined for any other name. */
export function originalOf(name: Binary): Binary | undefined {
  const original = name.replace(/(?<=.)\.conflict(-\d+)?(?=(-wal|-shm|-journal)?$)/s, '');
  return original === name ? undefined : original;
}
