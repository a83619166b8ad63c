/** Starts the process of folder-reader.ts, and receives what it reads. */
import { fork } from 'node:child_process';
import { on } from 'node:events';
import type { Binary } from '../encoding/bytes.js';
import { decodeName } from '../encoding/text.js';
import { type FlatError, errorFrom, UnableError } from '../util/errors.js';
import type { Job } from '../util/job.js';
import { packageFile } from '../util/package-files.js';
import type { Path } from '../volume/tree.js';
import type { Skipped, PlainFile } from './reader.js';

export interface ReadingOrder {
  readonly top: Binary;
  readonly skipped: Skipped;
}

/** A large file comes as `start`, its `data` and `file`. If it changes meanwhile, it starts again. */
export type HostMessage =
  | { readonly kind: 'batch'; readonly entries: readonly PlainFile[]; readonly data: Uint8Array }
  | { readonly kind: 'start' }
  | { readonly kind: 'data'; readonly offset: number; readonly data: Uint8Array }
  /** `link` is set if the file has several names. The later ones come as `link`. */
  | ({ readonly kind: 'file'; readonly link: string | undefined } & PlainFile)
  | { readonly kind: 'link'; readonly path: Path; readonly link: string }
  /** `isSteady` is false if a file kept changing while it was read. */
  | { readonly kind: 'end'; readonly notices: string[]; readonly isSteady: boolean }
  | { readonly kind: 'error'; readonly error: FlatError };

/** This keeps a batch within one round of the work board. */
export const BATCH_BYTES = 1.5 * 2 ** 20;

const CANCEL_LOOK_MS = 200;

/** Yields the messages up to `end`. A job that is cancelled does not wait for a disk that has stopped answering. */
export async function* readFolder(
  order: ReadingOrder,
  job: Job,
): AsyncGenerator<Exclude<HostMessage, { kind: 'error' }>> {
  const child = fork(packageFile('dist/bin/folder-reader.cjs'), [], {
    cwd: '/',
    execArgv: [],
    serialization: 'advanced',
    stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
  });
  const watch = setInterval(() => job.isCancelled && child.connected && child.disconnect(), CANCEL_LOOK_MS);
  try {
    child.send(order, () => {});
    for await (const [message] of on(child, 'message', { close: ['disconnect'] }) as AsyncIterable<
      [HostMessage]
    >) {
      if (message.kind === 'error') throw errorFrom(message.error);
      child.send('next', () => {});
      yield message;
      if (message.kind === 'end') return;
    }
    await job.yield();
    throw new UnableError(`the process that was reading ${decodeName(order.top)} has ended`);
  } finally {
    clearInterval(watch);
    child.kill('SIGKILL');
    child.unref();
  }
}
