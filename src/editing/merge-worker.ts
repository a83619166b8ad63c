/** The worker thread in which `merge-lines.ts` runs a long merge. */
import { parentPort, workerData } from 'node:worker_threads';
import { mergeLinesNow, type LinesToMerge } from './merge-lines.js';

parentPort?.postMessage(mergeLinesNow(workerData as LinesToMerge));
