/** The thread that helps with the compression of a large write. */
import { workerData } from 'node:worker_threads';
import { WorkBoard, type BoardMemory } from './work-board.js';
import { Zstd } from './zstd.js';

const zstd = new Zstd();
new WorkBoard(workerData as BoardMemory).serve((plain) => zstd.compress(plain));
