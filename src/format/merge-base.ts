/** Merge bases: a list in the head with the states that one branch has taken from another, by a fork or by a merge. */
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf } from '../flexlist/node.js';
import { DamageError } from '../util/errors.js';
import { Kind, type VersionNumber } from './kinds.js';
import type { DriveState } from './undo-log.js';

export interface MergeBase {
  /** Rises with time. Version numbers cannot order two bases, since a change of ignored files makes no version. */
  readonly key: number;
  /** The lines of the branch that took the state, and of the one that had it. */
  readonly into: number;
  readonly from: number;
  /** The version that the merge made, or 0 for the start of a fork. */
  readonly at: VersionNumber;
  readonly state: DriveState;
}

const scratch = new Writer();

/** The data is not encrypted. It has only numbers of lines and versions, which a locked volume shows anyway. */
export function baseLeaf({ key, into, from, at, state }: MergeBase): Leaf {
  const data = scratch.reset().uint(into).uint(from).uint(at).uint(state.version).toBinary();
  return new Leaf(Kind.base, key, 1, data.length, data, [state.ignored]);
}

export function baseOfLeaf({ kind, key, data, lists: [ignored] }: Leaf): MergeBase {
  if (kind !== Kind.base) throw new DamageError('the list of merge bases is malformed');
  const input = Reader.of(data);
  return {
    key,
    into: input.uint(),
    from: input.uint(),
    at: input.uint(),
    state: { version: input.uint(), ignored },
  };
}
