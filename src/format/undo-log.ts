/**
 * The undo log: a list in the head that keeps earlier states of the ignored tree for a while. Ignored files are in no version,
 * so without it an undo could not bring them back.
 */
import { Reader } from '../encoding/reader.js';
import { Writer } from '../encoding/writer.js';
import { Leaf, type Link, type List } from '../flexlist/node.js';
import { DamageError } from '../util/errors.js';
import type { Cipher } from './cipher.js';
import { Kind, type VersionNumber } from './kinds.js';

export interface UndoLog {
  readonly entries: Link;
  /** The time of the oldest entry, so that a commit can tell without reading that none has expired. */
  readonly since: number;
}

/** The drive at one moment: a tip, and the ignored tree that went with it. */
export interface DriveState {
  readonly version: VersionNumber;
  readonly ignored: List;
}

/** A stretch of time in which only one run, or one command of flexfs, changed the drive. */
export interface UndoEntry {
  /** Rises by one for each entry. */
  readonly key: number;
  readonly time: number;
  /** The ids of the runs, outermost first. Empty for a command, whose version is `after.version`. */
  readonly runs: readonly number[];
  readonly before: DriveState;
  readonly after: DriveState;
  /** About how many bytes become garbage when the entry is dropped. */
  readonly discarded: number;
}

const scratch = new Writer();

export function undoLeaf({ key, time, runs, before, after, discarded }: UndoEntry, cipher: Cipher): Leaf {
  const out = scratch.reset().uint(time).uint(before.version).uint(after.version).uint(discarded);
  const data = cipher.encrypt(out.list(runs, (id) => out.uint(id)).toBinary());
  return new Leaf(Kind.undo, key, 1, data.length, data, [before.ignored, after.ignored]);
}

export function undoEntryOf({ kind, key, data, lists }: Leaf, cipher: Cipher): UndoEntry {
  if (kind !== Kind.undo) throw new DamageError('the undo log is malformed');
  const input = Reader.of(cipher.decrypt(data));
  return {
    key,
    time: input.uint(),
    before: { version: input.uint(), ignored: lists[0] },
    after: { version: input.uint(), ignored: lists[1] },
    discarded: input.uint(),
    runs: input.list(() => input.uint()),
  };
}
