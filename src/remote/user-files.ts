/**
 * Reads the files that hold a remote's credentials. The user chooses their paths, so one may lead into the drive or
 * to a dead disk. A child process reads them, since a daemon that read from its own drive would deadlock.
 */
import { execFile } from 'node:child_process';
import { getEnvironmentData, setEnvironmentData } from 'node:worker_threads';
import { UnableError } from '../util/errors.js';

/** The time-out of a read. It is short if there is earlier content of the file to fall back on. */
const PATIENCE_MS = { withEarlier: 1000, first: 30_000 };

const SHARED_NAME = 'flexfs user files';

/** Each file's last known content. A worker thread inherits a copy, since the drive is blocked while it runs. */
const earlier = (getEnvironmentData(SHARED_NAME) ?? new Map()) as Map<string, Uint8Array | undefined>;
setEnvironmentData(SHARED_NAME, earlier);

function readInChild(path: string, timeout: number): Promise<Uint8Array | undefined> {
  const options = {
    cwd: '/',
    encoding: 'buffer',
    env: { PATH: process.env.PATH, LC_ALL: 'C' },
    maxBuffer: 2 ** 24,
  } as const;
  return new Promise((resolve, reject) => {
    const child = execFile('cat', ['--', path], options, (error, content, said) => {
      clearTimeout(timer);
      const reason = said.toString().trim().split(': ').at(-1) || error?.message;
      if (!error || reason === 'No such file or directory') resolve(error ? undefined : content);
      else reject(new UnableError(`cannot read ${path}: ${reason}`));
    });
    // A process that waits for a disk may not end when it is killed, so nothing waits for that.
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      reject(new UnableError(`cannot read ${path}: its disk does not answer`));
    }, timeout);
  });
}

/**
 * Resolves to a file's content, or to undefined if it is missing. A file that could be read before and cannot now gives what it
 * held then, so the last push of a drive that holds its own credentials works after the unmount.
 */
export async function readUserFile(path: string): Promise<Uint8Array | undefined> {
  const isKnown = earlier.has(path);
  const content = await readInChild(path, isKnown ? PATIENCE_MS.withEarlier : PATIENCE_MS.first).catch(
    (error: unknown) => (isKnown ? undefined : Promise.reject(error as Error)),
  );
  earlier.set(path, content ?? earlier.get(path));
  return earlier.get(path);
}
