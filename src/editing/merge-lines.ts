/**
 * The three-way merge of a text's lines. Texts are treated as bytes, so any encoding and any line ending is
 * preserved.
 */
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { diff3MergeRegions } from 'node-diff3';
import type { Binary } from '../encoding/bytes.js';
import { packageFile } from '../util/package-files.js';

/**
 * A merge takes at least quadratic time in the number of lines. So a longer one runs in a worker thread, and
 * is given up after `PATIENCE_MS`.
 */
const QUICK_LINES = 300;
const PATIENCE_MS = 60_000;

export interface Sides<Text> {
  readonly base: Text;
  readonly ours: Text;
  readonly theirs: Text;
}

/** What to call our side and theirs in conflict markers. */
export type Markers = readonly [Binary, Binary];

export type LinesToMerge = Sides<Binary[]> & { readonly markers?: Markers };

function marked(ours: Binary, theirs: Binary, [ourName, theirName]: Markers): Binary {
  const end = /\r\n/.test(ours + theirs) ? '\r\n' : '\n';
  const [first, second] = [ours, theirs].map((text) =>
    text === '' || text.endsWith('\n') ? text : text + end,
  );
  return `<<<<<<< ${ourName}${end}${first}=======${end}${second}>>>>>>> ${theirName}${end}`;
}

/**
 * Merges on the calling thread. Where the two sides have changed the same or neighbouring lines in different ways, it writes
 * markers, or without those returns undefined.
 */
export function mergeLinesNow({ base, ours, theirs, markers }: LinesToMerge): Binary | undefined {
  let merged = '';
  for (const region of diff3MergeRegions(ours, base, theirs)) {
    const [text, other] = (region.stable ? [region.bufferContent] : [region.aContent, region.bContent]).map(
      (lines) => lines.join(''),
    );
    if (region.stable || text === other) merged += text;
    else if (markers) merged += marked(text, other, markers);
    else return undefined;
  }
  return merged;
}

async function mergeInWorker(sides: LinesToMerge): Promise<Binary | undefined> {
  const worker = new Worker(packageFile('dist/editing/merge-worker.js'), {
    workerData: sides,
    execArgv: [],
  });
  try {
    const [merged] = (await once(worker, 'message', { signal: AbortSignal.timeout(PATIENCE_MS) })) as [
      Binary | undefined,
    ];
    return merged;
  } catch (error) {
    if ((error as Error).name === 'AbortError') return undefined;
    throw error;
  } finally {
    await worker.terminate();
  }
}

export async function mergeLines(texts: Sides<Binary>, markers?: Markers): Promise<Binary | undefined> {
  const all = [texts.base, texts.ours, texts.theirs].map(
    (text): Binary[] => text.match(/[^\n]*\n|[^\n]+/g) ?? [],
  );
  const shortest = Math.min(...all.map(({ length }) => length));
  const agreeAt = (index: number) => all.every((lines) => lines.at(index) === all[0].at(index));
  let [head, tail] = [0, 0];
  while (head < shortest && agreeAt(head)) head++;
  while (head + tail < shortest && agreeAt(-1 - tail)) tail++;
  const [base, ours, theirs] = all.map((lines) => lines.slice(head, lines.length - tail));
  const sides = { base, ours, theirs, markers };
  const isQuick = Math.max(base.length, ours.length, theirs.length) <= QUICK_LINES;
  const middle = isQuick ? mergeLinesNow(sides) : await mergeInWorker(sides);
  if (middle === undefined) return undefined;
  return all[0].slice(0, head).join('') + middle + all[0].slice(all[0].length - tail).join('');
}
