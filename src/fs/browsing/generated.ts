/** What `@dates`, `@files`, `@samba` and the folders in them have in common. No version stores them: they are worked out from history. */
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

/** The live folder whose history is shown. */
export interface Subject {
  readonly volume: ReadableVolume;
  readonly access: OldAccess;
  readonly path: Path;
}

export type Found =
  | { readonly kind: 'folder' }
  /** A symlink to the subject in a version. */
  | { readonly kind: 'link'; readonly version: Version }
  /** The subject itself in a version. */
  | { readonly kind: 'tree'; readonly version: Version }
  /** A file of the subject in a version. */
  | { readonly kind: 'file'; readonly version: Version; readonly name: Binary };

export interface Listed {
  readonly name: Binary;
  readonly type: number;
  readonly position: number;
}

/** A folder remembers what it has found. That only grows while no version is removed, so positions in a listing stay valid. */
export interface GeneratedFolder {
  /**
   * Does one short step of the work that a listing from `after` needs, or without `after` a lookup. True if more may be left.
   * The other methods finish that work themselves, so calling this first only spreads it out.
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
