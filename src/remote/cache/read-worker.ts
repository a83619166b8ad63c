/** The worker thread of a `BlockingReader`. It reads rows from the remote while the main thread blocks. */
import { workerData } from 'node:worker_threads';
import { UnreachableError, flatten } from '../../util/errors.js';
import { connect } from '../connect.js';
import type { ReadAnswer, ReadRequest, WorkerSetup } from './blocking-reader.js';

const { access, port, signal } = workerData as WorkerSetup;
const warnings: string[] = [];
const connected = connect(access, { warn: (message) => warnings.push(message), periods: 1 });
connected.catch(() => {});

async function answer({ table, ids }: ReadRequest): Promise<ReadAnswer> {
  try {
    const remote = await connected;
    return { rows: await remote.read(table, ids), warnings: warnings.splice(0) };
  } catch (error) {
    return { error: flatten(error), isUnreachable: error instanceof UnreachableError };
  }
}

port.on('message', (request: ReadRequest) => {
  void answer(request).then((reply) => {
    port.postMessage(reply);
    Atomics.store(signal, 0, 1);
    Atomics.notify(signal, 0);
  });
});
