/**
 * The shared memory through which two threads divide some jobs, such as the compression of chunks. The request thread puts up a round of
 * jobs and works through them from the first, while the helper does so from the last. The request thread never waits: it
 * does any job itself that the helper has not finished, and puts up no round until the helper has left the one before.
 */
import { Worker } from 'node:worker_threads';
import { allocateShared, copyToShared } from '../encoding/shared-bytes.js';
import { packageFile } from '../util/package-files.js';

export const BOARD_JOBS = 256;
export const BOARD_BYTES = 2.25 * 2 ** 20;

/** The first words of `control`. Then come the end of each job's input, and each job's state. */
enum Word {
  round,
  leftRound,
  jobs,
  ends,
  states = ends + BOARD_JOBS,
  count = states + BOARD_JOBS,
}

/** A state from 0 up is the size of the helper's result, which may be empty. */
const [FREE, TAKEN] = [-1, -2];

export interface BoardMemory {
  readonly control: Int32Array;
  readonly input: Uint8Array;
  /** A job's result lies at the same offset as its input, and is shorter. */
  readonly output: Uint8Array;
}

export class WorkBoard {
  private readonly input: Buffer;
  private readonly output: Buffer;

  constructor(
    readonly memory: BoardMemory = {
      control: new Int32Array(new SharedArrayBuffer(4 * Word.count)),
      input: allocateShared(BOARD_BYTES),
      output: allocateShared(BOARD_BYTES),
    },
  ) {
    this.input = Buffer.from(memory.input.buffer);
    this.output = Buffer.from(memory.output.buffer);
  }

  /** A board with a helper, which runs a file of `dist` with `data` and the memory. Undefined if no thread can start. */
  static withHelper(script: string, data?: object): WorkBoard | undefined {
    const board = new WorkBoard();
    try {
      // Nothing waits for the helper, so one that fails costs only speed.
      new Worker(packageFile(`dist/${script}`), { workerData: { ...data, ...board.memory }, execArgv: [] })
        .on('error', () => {})
        .unref();
      return board;
    } catch {
      return undefined;
    }
  }

  /** Puts up a round, and returns false if the helper is still in the last one. The chunks must fit the board. */
  post(chunks: readonly Uint8Array[]): boolean {
    const { control } = this.memory;
    if (Atomics.load(control, Word.leftRound) !== control[Word.round]) return false;
    let end = 0;
    chunks.forEach((chunk, job) => {
      copyToShared(this.input, end, chunk);
      control[Word.ends + job] = end += chunk.length;
      control[Word.states + job] = FREE;
    });
    control[Word.jobs] = chunks.length;
    Atomics.add(control, Word.round, 1);
    Atomics.notify(control, Word.round);
    return true;
  }

  /** The helper's result, valid until the next `post`. Otherwise takes the job. */
  collect(job: number): Buffer | undefined {
    const size = Atomics.compareExchange(this.memory.control, Word.states + job, FREE, TAKEN);
    return size < 0 ? undefined : this.output.subarray(this.startOf(job), this.startOf(job) + size);
  }

  /** The helper's loop, which never ends. `work` returns undefined for an empty result. */
  serve(work: (input: Uint8Array) => Uint8Array | undefined): never {
    const { control } = this.memory;
    for (let round = 0; ; Atomics.store(control, Word.leftRound, round)) {
      while (Atomics.load(control, Word.round) === round) Atomics.wait(control, Word.round, round);
      round = Atomics.load(control, Word.round);
      for (let job = control[Word.jobs] - 1; job >= 0; job--) {
        if (Atomics.compareExchange(control, Word.states + job, FREE, TAKEN) !== FREE) break;
        const result = work(this.input.subarray(this.startOf(job), control[Word.ends + job]));
        if (result) copyToShared(this.output, this.startOf(job), result);
        Atomics.store(control, Word.states + job, result?.length ?? 0);
      }
    }
  }

  private startOf(job: number): number {
    return job === 0 ? 0 : this.memory.control[Word.ends + job - 1];
  }
}
