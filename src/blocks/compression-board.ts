/**
 * The shared memory through which two threads divide the compression of some chunks. The request thread puts up a round of
 * jobs and works through them from the first, while the helper does so from the last. The request thread never waits: it
 * does any job itself that the helper has not finished, and puts up no round until the helper has left the one before.
 */
import { allocateShared, copyToShared } from '../encoding/shared-bytes.js';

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

/** A state from 0 up is the size of the helper's result, where 0 means that compression did not pay. */
const [FREE, TAKEN] = [-1, -2];

export interface BoardMemory {
  readonly control: Int32Array;
  readonly input: Uint8Array;
  /** A job's result lies at the same offset as its input, and is shorter. */
  readonly output: Uint8Array;
}

export class CompressionBoard {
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

  /** The helper's result, valid until the next `post` and empty if compression did not pay. Otherwise takes the job. */
  collect(job: number): Buffer | undefined {
    const size = Atomics.compareExchange(this.memory.control, Word.states + job, FREE, TAKEN);
    return size < 0 ? undefined : this.output.subarray(this.startOf(job), this.startOf(job) + size);
  }

  /** The helper's loop, which never ends. `compress` returns undefined if compression does not pay. */
  serve(compress: (plain: Uint8Array) => Uint8Array | undefined): never {
    const { control } = this.memory;
    for (let round = 0; ; Atomics.store(control, Word.leftRound, round)) {
      while (Atomics.load(control, Word.round) === round) Atomics.wait(control, Word.round, round);
      round = Atomics.load(control, Word.round);
      for (let job = control[Word.jobs] - 1; job >= 0; job--) {
        if (Atomics.compareExchange(control, Word.states + job, FREE, TAKEN) !== FREE) break;
        const packed = compress(this.input.subarray(this.startOf(job), control[Word.ends + job]));
        if (packed) copyToShared(this.output, this.startOf(job), packed);
        Atomics.store(control, Word.states + job, packed?.length ?? 0);
      }
    }
  }

  private startOf(job: number): number {
    return job === 0 ? 0 : this.memory.control[Word.ends + job - 1];
  }
}
