/** The files that the separate steps of an audit hand to each other. */
import { closeSync, fstatSync, openSync, readSync, writeFileSync } from 'node:fs';
import { MAX_CHALLENGE_BYTES, decodeChallenge, type Challenge } from '../audit/challenge.js';
import { encodeName } from '../encoding/text.js';
import { UnableError, UsageError, codeOf } from '../errors.js';

export function openInput(path: string): number {
  const fd = openSync(Buffer.from(encodeName(path), 'latin1'), 'r');
  if (fstatSync(fd).isDirectory()) throw new UsageError(`${path} is a directory; name a file`);
  return fd;
}

/** Nothing if the file has more than `limit` bytes. It may be a pipe. */
export function readBounded(path: string, limit: number): Buffer | undefined {
  const fd = openInput(path);
  try {
    const { size } = fstatSync(fd);
    if (size > limit) return undefined;
    const parts: Buffer[] = [];
    for (let total = 0; total <= limit;) {
      const part = Buffer.allocUnsafe(Math.max(65536, size - total));
      const count = readSync(fd, part);
      if (count === 0) return parts.length === 1 ? parts[0] : Buffer.concat(parts);
      parts.push(part.subarray(0, count));
      total += count;
    }
    return undefined;
  } finally {
    closeSync(fd);
  }
}

export function readChallenge(path: string): Challenge {
  try {
    return decodeChallenge(
      readBounded(path, MAX_CHALLENGE_BYTES)
        ?.toString()
        .replace(/^\ufeff/, '') ?? '',
    );
  } catch (error) {
    throw error instanceof UsageError
      ? new UsageError(`${path}: ${error.message}; make one with flexfs challenge`)
      : error;
  }
}

/** Never replaces a file unasked: a slip of the hand could name the store. */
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
  output: {
    type: 'string',
    alias: 'o',
    requiresArg: true,
    demandOption: true,
    describe: 'The file to write',
  },
  force: { type: 'boolean', describe: 'Replace that file if it exists' },
} as const;
