/** The worker thread in which `merge-lines.ts` runs a long merge. */
import { parentPort, workerData } from 'node:worker_threads';
import type { Binary } from '../encoding/bytes.js';
import { mergeLinesNow, type Sides } from './merge-lines.js';

parentPort?.postMessage(mergeLinesNow(workerData as Sides<Binary[]>));
