/** The anchor: all that an owner must keep safe, outside the store and constant in size. */
import { readFileSync, readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { UnableError, codeOf, unless } from '../util/errors.js';
import { stateDirectory, stateFile, writeStateFile } from '../util/state-directory.js';

/** What identifies a head. Hashes and keys are in hex. */
export interface HeadSummary {
  readonly volumeId: string;
  readonly publicKey: string;
  readonly sequence: number;
  readonly removals: number;
  readonly headHash: string;
  readonly root: string;
  /** The newest version and its stamp, which any later head must agree with unless it has pruned it. 0 is no stamp. */
  readonly version: number;
  readonly versionStamp: number;
  /** Anchors of format 1 lack these two. */
  readonly nextVersion?: number;
  readonly session?: string;
}

export interface Anchor extends HeadSummary {
  /** Where the store was seen: a path or a URL. */
  readonly path: string;
  /** The secret half of `publicKey`. Empty where that is not known, as for a clone on someone else's machine. */
  readonly secretKey: string;
  /** The secret key that this machine signs with, while the head is signed by another. */
  readonly ownKey?: string;
  /** More public keys whose heads are accepted here: those of the owner's other machines. */
  readonly otherKeys?: readonly string[];
  /** In a set-aside anchor: a new volume was made at its path while its store was absent, and that may come back. */
  readonly isAwaited?: boolean;
  /** In a set-aside anchor: it came from `key import` at this time, and `path` is on another machine. */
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
  let names: string[];
  try {
    names = readdirSync(stateDirectory()).filter((name) => /\.anchor(\.\d+)?$/.test(name));
  } catch {
    return [];
  }
  return names.flatMap((name) => {
    try {
      const anchor = parse(join(stateDirectory(), name));
      return anchor ? [{ anchor, current: name.endsWith('.anchor') }] : [];
    } catch {
      return [];
    }
  });
}

/** Frees a location for another store. The old anchor is kept: its store may turn up again. */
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

/** As `setAnchorAside`, for a store that is absent. It is accepted again if it comes back, as on a disk that was unplugged. */
export async function awaitReturn(storePath: string): Promise<boolean> {
  const anchor = unless(
    (error) => error instanceof UnableError,
    () => readAnchor(storePath),
  );
  if (anchor) await writeAnchor({ ...anchor, isAwaited: true });
  return setAnchorAside(storePath);
}

/** Keeps an anchor that belongs to no location here, under a name of its own. */
export function writeAnchorAside(name: string, anchor: Anchor): Promise<void> {
  return writeStateFile(`${stateFile(name, 'anchor')}.0`, anchor);
}

/** Call only with a head that is durable: an anchor that ran ahead would raise a false alarm after a power cut. */
export function writeAnchor(anchor: Anchor, temporary?: string): Promise<void> {
  return writeStateFile(stateFile(anchor.path, 'anchor'), anchor, temporary);
}
