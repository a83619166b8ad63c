/** The anchor: all that an owner must keep safe, outside the store and constant in size. */
import { readFileSync, readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { UnableError, codeOf } from '../errors.js';
import { stateDirectory, stateFile, writeStateFile } from './state-directory.js';

/** What identifies a head. Hashes and keys are in hex. */
export interface HeadMark {
  readonly volumeId: string;
  readonly publicKey: string;
  readonly sequence: number;
  readonly removals: number;
  readonly headHash: string;
  readonly root: string;
  /** The newest version and its stamp, which any later head must agree with unless it has pruned it. 0 is no stamp. */
  readonly version: number;
  readonly versionStamp: number;
}

export interface Anchor extends HeadMark {
  /** Where the store was seen: a path or a URL. */
  readonly path: string;
  /** Empty where the owner's key is not known, as for a clone on someone else's machine. */
  readonly secretKey: string;
}

const TEXT_FIELDS = ['volumeId', 'publicKey', 'headHash', 'root', 'path', 'secretKey'] as const;

function parse(file: string): Anchor | undefined {
  let anchor: Anchor | null = null;
  try {
    anchor = JSON.parse(readFileSync(file, 'utf8')) as Anchor | null;
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    if (!(error instanceof SyntaxError)) throw error;
  }
  if (
    !anchor ||
    !TEXT_FIELDS.every((field) => typeof anchor[field] === 'string') ||
    ![anchor.sequence, anchor.removals, anchor.version, anchor.versionStamp].every(Number.isSafeInteger)
  ) {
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

/** Call only with a head that is durable: an anchor that ran ahead would raise a false alarm after a power cut. */
export function writeAnchor(anchor: Anchor, temporary?: string): Promise<void> {
  return writeStateFile(stateFile(anchor.path, 'anchor'), anchor, temporary);
}
