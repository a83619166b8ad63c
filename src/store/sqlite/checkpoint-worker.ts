/** Copies the WAL into the store on a second thread, once for each message. */
import { parentPort, workerData } from 'node:worker_threads';
import { codeOf, messageOf } from '../../util/errors.js';
import { connect } from './connection.js';

export type CheckpointRequest = 'checkpoint' | 'close';

export interface CheckpointFailure {
  readonly code: string;
  readonly message: string;
}

const db = connect(workerData as string);
db.pragma('synchronous = NORMAL');

parentPort?.on('message', (request: CheckpointRequest) => {
  if (request === 'close') {
    db.close();
    parentPort?.close();
    return;
  }
  try {
    db.pragma('wal_checkpoint(PASSIVE)');
    parentPort?.postMessage(undefined);
  } catch (error) {
    parentPort?.postMessage({ code: codeOf(error), message: messageOf(error) } satisfies CheckpointFailure);
  }
});
