/** Checks that a volume and a Git repository are compatible. */
import { UnableError } from '../util/errors.js';
import { settingsOf } from '../volume/settings.js';
import type { Volume } from '../volume/volume.js';
import { askGit } from './repository.js';

/** Only a volume that has never held a file can become a Git volume. */
export function checkKind(volume: Volume): void {
  if (volume.kind.isFedByPushes || volume.head.nextVersion === 1) return;
  throw new UnableError(`${volume.path} holds files and not a Git repository; name a new store`);
}

/** The hash algorithm of a volume's ids, or undefined before its first push. */
export function objectFormatOf(volume: Volume): 'sha1' | 'sha256' | undefined {
  return settingsOf(volume).git;
}

/** The hash algorithm of the repository's ids. Throws if the volume holds ids of the other algorithm. */
export function objectFormatFor(volume: Volume): 'sha1' | 'sha256' {
  const format = askGit(['rev-parse', '--show-object-format']) === 'sha256' ? 'sha256' : 'sha1';
  const kept = objectFormatOf(volume) ?? format;
  if (kept === format) return format;
  throw new UnableError(`${volume.path} holds ${kept} ids, and this repository has ${format}`);
}
