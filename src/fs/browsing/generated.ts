/** The types that `@dates`, `@files` and `@samba` share. These folders are not stored: they are generated from history. */
import type { Binary } from '../../encoding/bytes.js';
import type { Version } from '../../format/version.js';
import type { ReadableVolume } from '../../volume/interfaces.js';
import type { Path } from '../../volume/tree.js';
import type { OldAccess } from '../old-access.js';
import type { Caller } from '../types.js';

/** A step of a scan reads about this many versions. */
export const STEP_VERSIONS = 128;

/** The position of a folder's first entry, after `.` and `..`. */
export const FIRST_POSITION = 3;

/** The browsed directory: the live directory whose history a generated folder shows. */
export interface Subject {
  readonly volume: ReadableVolume;
  readonly access: OldAccess;
  readonly path: Path;
}

export type Found =
  | { readonly kind: 'folder' }
  /** A symlink to the browsed directory as it was in a version. */
  | { readonly kind: 'link'; readonly version: Version }
  /** The browsed directory itself, as it was in a version. */
  | { readonly kind: 'tree'; readonly version: Version }
  /** A file in the browsed directory, as it was in a version. */
  | { readonly kind: 'file'; readonly version: Version; readonly name: Binary };

export interface Listed {
  readonly name: Binary;
  readonly type: number;
  readonly position: number;
}

/** A generated folder caches the entries that it has found. It only appends to them, so positions in a listing stay valid. */
export interface GeneratedFolder {
  /**
   * Reads a little more of the history that a lookup needs, or a listing that starts at `after`. Returns true if more may be
   * left. Calling it is optional: it lets other requests run between steps, and the other methods finish the scan themselves.
   */
  scan(after?: number): boolean;
  entries(after: number, caller: Caller): Iterable<Listed>;
  lookup(name: Binary, caller: Caller): Found | undefined;
}

/** The items of an array after a position, where the first has the position `first`. */
export function* positioned<Item>(
  items: readonly Item[],
  after: number,
  first = FIRST_POSITION,
): Generator<[Item, number]> {
  for (let index = Math.max(0, after + 1 - first); index < items.length; index++)
    yield [items[index], first + index];
}
