/** A thread that checks the structure of one store, and answers with the first fault or with undefined. */
import { parentPort, workerData } from 'node:worker_threads';
import { connectToRead } from './file.js';
import { structuralFaultOf } from './structure.js';

const db = connectToRead(workerData as string);
try {
  parentPort?.postMessage(structuralFaultOf(db));
} finally {
  db.close();
}
