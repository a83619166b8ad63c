/**
 * The anchor: a small file that records what this machine last saw of a store, with the owner's key. It is
 * kept outside the store, has a constant size, and is all that an owner must keep safe.
 */
import { readFileSync, readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { UnableError, codeOf, unless, unlessFailed } from '../util/errors.js';
import { stateDirectory, stateFile, writeStateFile } from '../util/state-directory.js';

/** What identifies a head. Hashes and keys are in hex. */
export interface HeadSummary {
  readonly volumeId: string;
  readonly publicKey: string;
  readonly sequence: number;
  readonly removals: number;
  readonly headHash: string;
  readonly root: string;
  /**
   * The newest version, and its stamp, which is a short hash of its details. A later head must have the same
   * stamp for that version, unless it has pruned the version. A stamp of 0 means that none is known.
   */
  readonly version: number;
  readonly versionStamp: number;
  /** Anchors of format 1 lack these two. */
  readonly nextVersion?: number;
  readonly session?: string;
  /** The id of the head's writer, and the head's count of renumberings. Both are absent while they are 0. */
  readonly writer?: number;
  readonly renumberings?: number;
}

export interface Anchor extends HeadSummary {
  /** Where the store was seen: a path or a URL. */
  readonly path: string;
  /**
   * The secret half of `publicKey`. Empty where that is not known, as for a clone on someone else's machine.
   */
  readonly secretKey: string;
  /** The secret key that this machine signs with, while the head is signed by a different key. */
  readonly ownKey?: string;
  /** The id under which the store at `path` writes, unless that is 0. */
  readonly writesAs?: number;
  /** More public keys whose heads are accepted here: those of the owner's other machines. */
  readonly otherKeys?: readonly string[];
  /**
   * Only in a set-aside anchor. True if a new volume was made at its path while its store was absent, so the
   * store may still come back.
   */
  readonly isAwaited?: boolean;
  /**
   * Only in a set-aside anchor that came from `key import`: the time of the import. `path` is then a path on
   * another machine.
   */
  readonly importedAt?: number;
}

const TEXT_FIELDS = ['volumeId', 'publicKey', 'headHash', 'root', 'path', 'secretKey'] as const;

export function isAnchor(value: unknown): value is Anchor {
  const anchor = value as Anchor | null | undefined;
  return (
    TEXT_FIELDS.every((field) => typeof anchor?.[field] === 'string') &&
    [anchor?.sequence, anchor?.removals, anchor?.version, anchor?.versionStamp].every(Number.isSafeInteger) &&
    Array.isArray(anchor?.otherKeys ?? [])
  );
}

function parse(file: string): Anchor | undefined {
  let anchor: unknown;
  try {
    anchor = JSON.parse(readFileSync(file, 'utf8'));
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    if (!(error instanceof SyntaxError)) throw error;
  }
  if (!isAnchor(anchor)) {
    throw new UnableError(`the anchor ${file} is unreadable; put back a copy of it, or run flexfs trust`);
  }
  return anchor;
}

export function readAnchor(storePath: string): Anchor | undefined {
  return parse(stateFile(storePath, 'anchor'));
}

/** The readable anchors of every location, set-aside ones too. */
export function allAnchors(): { anchor: Anchor; current: boolean }[] {
  const names = unlessFailed(() => readdirSync(stateDirectory())) ?? [];
  return names
    .filter((name) => /\.anchor(\.\d+)?$/.test(name))
    .flatMap((name) => {
      const anchor = unlessFailed(() => parse(join(stateDirectory(), name)));
      return anchor ? [{ anchor, current: name.endsWith('.anchor') }] : [];
    });
}

/**
 * Renames a location's anchor, so that another store can use the location. The old anchor is kept, because
 * its store may turn up again. Returns false if there was no anchor.
 */
export function setAnchorAside(storePath: string): boolean {
  const file = stateFile(storePath, 'anchor');
  try {
    renameSync(file, `${file}.${Date.now()}`);
    return true;
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return false;
    throw error;
  }
}

/**
 * Like `setAnchorAside`, for a store that is absent, such as one on an unplugged disk. The store is accepted
 * again if it comes back.
 */
export async function awaitReturn(storePath: string): Promise<boolean> {
  const anchor = unless(
    (error) => error instanceof UnableError,
    () => readAnchor(storePath),
  );
  if (anchor) await writeAnchor({ ...anchor, isAwaited: true });
  return setAnchorAside(storePath);
}

/**
 * Writes a store's anchor. Its head must already be durable: after a power cut, an anchor that was ahead of
 * its store would report a rollback that never happened.
 */
export function writeAnchor(anchor: Anchor, temporary?: string): Promise<void> {
  return writeStateFile(stateFile(anchor.path, 'anchor'), anchor, temporary);
}
