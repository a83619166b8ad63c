/** Reads and writes the files that `challenge`, `prove` and `check` pass to each other. */
import { writeFileSync } from 'node:fs';
import { MAX_CHALLENGE_BYTES, decodeChallenge, type Challenge } from '../../audit/challenge.js';
import { decodeTyped, encodeName } from '../../encoding/text.js';
import { UnableError, UsageError, codeOf } from '../../util/errors.js';
import { flag, text } from '../command.js';
import { readBounded } from '../input/files.js';

export function readChallenge(path: string): Challenge {
  try {
    const bytes = readBounded(path, MAX_CHALLENGE_BYTES);
    return decodeChallenge((bytes && decodeTyped(bytes)) ?? '');
  } catch (error) {
    throw error instanceof UsageError
      ? new UsageError(`${path}: ${error.message}; make one with flexfs challenge`)
      : error;
  }
}

/**
 * Writes the output file. It replaces an existing file only with --force, since a typo could name the store.
 */
export function writeOutput(
  { output, force }: { output: string; force?: boolean },
  data: string | Uint8Array,
): void {
  try {
    writeFileSync(Buffer.from(encodeName(output), 'latin1'), data, { flag: force ? 'w' : 'wx', mode: 0o600 });
  } catch (error) {
    throw codeOf(error) === 'EEXIST'
      ? new UnableError(`${output} exists; name a new file, or replace it with --force`)
      : error;
  }
}

export const OUTPUT_OPTIONS = {
  output: { ...text('The file to write'), alias: 'o', demandOption: true },
  force: flag('Replace the output file if it exists'),
} as const;
