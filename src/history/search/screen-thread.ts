/** The thread that helps `Screen`. A job is a block's plain size and its compressed bytes, and its result is empty unless a line matches. */
import { workerData } from 'node:worker_threads';
import { WorkBoard, type BoardMemory } from '../../blocks/work-board.js';
import { Zstd } from '../../blocks/zstd.js';
import { Reader } from '../../encoding/reader.js';
import { LineMatcher } from './line-matcher.js';

const data = workerData as BoardMemory & Pick<LineMatcher, 'pattern' | 'options'>;
const [matcher, zstd] = [new LineMatcher(data.pattern, data.options), new Zstd()];
const MATCHES = Uint8Array.of(1);

new WorkBoard(data).serve((job) => {
  const input = new Reader(job);
  const size = input.uint();
  const plain = zstd.unpackBriefly(job.subarray(input.position), size);
  return matcher.linesOf([plain], size, 1).length > 0 ? MATCHES : undefined;
});
