/** The thread that helps with the compression of a large write. */
import { workerData } from 'node:worker_threads';
import { CompressionBoard, type BoardMemory } from './compression-board.js';
import { Zstd } from './zstd.js';

const zstd = new Zstd();
new CompressionBoard(workerData as BoardMemory).serve((plain) => zstd.compress(plain));
